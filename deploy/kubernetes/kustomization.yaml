apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - secret.yaml
  - sentinel.yaml
  - node.yaml
  - proxy.yaml
  - network-policy.yaml

labels:
  - pairs:
      app.kubernetes.io/name: picket
    includeSelectors: true

images:
  - name: picket
    newTag: 0.1.0

# Any directive can be set here, as PICKET_<DIRECTIVE>. Each server reads those that it knows.
configMapGenerator:
  - name: picket
    literals:
      - PICKET_SENTINELS=picket-sentinel-0.picket-sentinel:26379,picket-sentinel-1.picket-sentinel:26379,picket-sentinel-2.picket-sentinel:26379
      - PICKET_SHARDS=3
      - PICKET_REPLICAS=1
      - PICKET_CLUSTER_ENABLED=yes
      - PICKET_APPENDONLY=yes
      - PICKET_MAXMEMORY=1400mb
      - PICKET_REQUIREPASS_FILE=/run/secrets/picket/password
      - PICKET_CLUSTER_SECRET_FILE=/run/secrets/picket/cluster-secret

patches:
  - path: every-pod.yaml
    target:
      kind: StatefulSet|Deployment
