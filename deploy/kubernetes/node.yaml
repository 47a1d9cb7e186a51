apiVersion: v1
kind: Service
metadata:
  name: picket-node
spec:
  clusterIP: None
  selector: {app.kubernetes.io/component: node}
  ports:
    - {name: resp, port: 6379}
    - {name: http, port: 9121}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: picket-node
spec:
  serviceName: picket-node
  # PICKET_SHARDS x (1 + PICKET_REPLICAS). Any more wait as spares.
  replicas: 6
  # No node is ready before the cluster has formed, and it cannot form until all have started.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {app.kubernetes.io/component: node}
  template:
    metadata:
      labels: {app.kubernetes.io/component: node}
    spec:
      # Time to hand a shard over, and to save.
      terminationGracePeriodSeconds: 120
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: node}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: node}
      containers:
        - name: picket
          args: [picket-node]
          env:
            # A node registers its address at each start, so a failover never waits for DNS.
            - name: PICKET_ANNOUNCE_HOST
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # A shard's copies are kept in different zones, or else on different machines.
            - name: PICKET_MACHINE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: PICKET_AVAILABILITY_ZONE
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
          ports:
            - {name: resp, containerPort: 6379}
            - {name: control, containerPort: 16379}
            - {name: http, containerPort: 9121}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: picket-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: node}
