# The address to give applications.
apiVersion: v1
kind: Service
metadata:
  name: picket
spec:
  selector: {app.kubernetes.io/component: proxy}
  ports:
    - {name: resp, port: 6379}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: picket-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: proxy}
  template:
    metadata:
      labels: {app.kubernetes.io/component: proxy}
    spec:
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: proxy}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: picket, app.kubernetes.io/component: proxy}
      containers:
        - name: picket
          args: [picket-proxy]
          ports:
            - {name: resp, containerPort: 6379}
            - {name: http, containerPort: 9121}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: picket-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: proxy}
