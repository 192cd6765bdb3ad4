apiVersion: apps/v1
kind: Deployment
metadata:
  name: purser
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: purser
  template:
    metadata:
      labels:
        app.kubernetes.io/name: purser
    spec:
      automountServiceAccountToken: false
      # They would arrive as PURSER_ variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: purser
      containers:
        - name: purser
          image: purser
          env:
            - name: PURSER_CONFIG
              value: /etc/purser/purser.toml
          ports:
            - name: public
              containerPort: 8080
            - name: private
              containerPort: 8081
          # It answers once the store is migrated, which after an upgrade can take a while.
          startupProbe:
            httpGet: &live
              scheme: HTTPS
              port: private
              path: /admin/health/live
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: *live
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              scheme: HTTPS
              port: private
              path: /admin/health/ready
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Until the services have stopped sending to it.
            preStop:
              sleep:
                seconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: settings
              mountPath: /etc/purser
            # Whole folders and no subPath, or a changed secret would never arrive.
            - name: secrets
              mountPath: /run/purser/secrets
            - name: admin-tls
              mountPath: /run/purser/admin-tls
            - name: spool
              mountPath: /var/lib/purser
      volumes:
        - name: settings
          configMap:
            name: purser
        - name: secrets
          secret:
            secretName: purser
            defaultMode: 0440
        - name: admin-tls
          secret:
            secretName: purser-admin-tls
            defaultMode: 0440
        # Room for the uploads under way. Nothing in it has to outlive the pod.
        - name: spool
          emptyDir:
            sizeLimit: 20Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: purser
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: purser
