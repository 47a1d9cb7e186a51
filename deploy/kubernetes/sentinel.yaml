apiVersion: v1
kind: Service
metadata:
  name: picket-sentinel
spec:
  clusterIP: None
  # The sentinels must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/component: sentinel}
  ports:
    - {name: resp, port: 26379}
    - {name: http, port: 9121}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: picket-sentinel
spec:
  serviceName: picket-sentinel
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {app.kubernetes.io/component: sentinel}
  template:
    metadata:
      labels: {app.kubernetes.io/component: sentinel}
    spec:
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: sentinel}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: sentinel}
      containers:
        - name: picket
          args: [picket-sentinel]
          ports:
            - {name: resp, containerPort: 26379}
            - {name: control, containerPort: 36379}
            - {name: http, containerPort: 9121}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: picket-sentinel
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: sentinel}
