apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: picket
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: picket}
  policyTypes: [Ingress]
  ingress:
    # Picket's own pods, on any port.
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: picket}
    # Applications: pods of this namespace that are labelled as clients.
    - from:
        - podSelector:
            # An expression, because Kustomize would add Picket's own label to matchLabels.
            matchExpressions:
              - {key: picket-client, operator: In, values: ["true"]}
      ports:
        - {port: resp}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: http}
