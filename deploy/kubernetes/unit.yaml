# One copy of this file a plant unit. See docs/deployment.md for the ConfigMaps and the Secrets that it needs.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hybridloop-tanks
  labels: &labels
    app.kubernetes.io/name: hybridloop
    app.kubernetes.io/instance: tanks
spec:
  # Never more: a StatefulSet ends the old pod before it starts the new, and two would fight over the loops.
  replicas: 1
  serviceName: hybridloop-tanks
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: hybridloop
          image: hybridloop:0.1.0
          args: [run, /unit/service.toml]
          envFrom:
            - secretRef: { name: hybridloop-tanks, optional: true }
          ports:
            - { name: http, containerPort: 9108 }
          startupProbe: { httpGet: { path: /healthz, port: http }, periodSeconds: 2, failureThreshold: 60 }
          livenessProbe: { httpGet: { path: /healthz, port: http }, periodSeconds: 10, timeoutSeconds: 3 }
          readinessProbe: { httpGet: { path: /readyz, port: http }, periodSeconds: 10, timeoutSeconds: 3 }
          # No CPU limit: throttling would make cycles late.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /unit, readOnly: true }
            - { name: bundle, mountPath: /bundle, readOnly: true }
            - { name: certs, mountPath: /certs, readOnly: true }
            - { name: state, mountPath: /state }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: settings, configMap: { name: hybridloop-tanks } }
        - { name: bundle, configMap: { name: hybridloop-tanks-bundle } }
        # Readable by fsGroup alone. Optional, because a link with no security has none.
        - { name: certs, secret: { secretName: hybridloop-tanks-certs, defaultMode: 0440, optional: true } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 5Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: hybridloop-tanks
  labels: &labels
    app.kubernetes.io/name: hybridloop
    app.kubernetes.io/instance: tanks
spec:
  clusterIP: None
  # The page and the metrics matter most while the PLC is away.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - { name: http, port: 9108, targetPort: http }
