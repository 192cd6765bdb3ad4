# Point the ingress at this one. It has no /admin.
apiVersion: v1
kind: Service
metadata:
  name: purser
spec:
  selector:
    app.kubernetes.io/name: purser
  ports:
    - name: http
      port: 80
      targetPort: public
---
# Headless, so that Prometheus finds each node. Never give it an ingress.
apiVersion: v1
kind: Service
metadata:
  name: purser-private
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: purser
  ports:
    - name: https
      port: 8081
      targetPort: private
