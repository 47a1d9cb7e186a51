# Merged into the sentinels, the nodes and the proxy.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    spec:
      automountServiceAccountToken: false
      # Links would set PICKET_PORT to the URL of the Service named picket.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: picket
          image: picket
          envFrom:
            - configMapRef:
                name: picket
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/picket, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: picket
            defaultMode: 0440
            items:
              - {key: password, path: password}
              - {key: cluster-secret, path: cluster-secret}
