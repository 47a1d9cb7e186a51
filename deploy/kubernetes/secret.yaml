# Empty, so that no cluster runs on a published password. The pods wait until it has the keys
# `password` and `cluster-secret`. Applying this file leaves those keys as they are.
apiVersion: v1
kind: Secret
metadata:
  name: picket
type: Opaque
