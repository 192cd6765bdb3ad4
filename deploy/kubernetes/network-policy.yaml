apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: purser
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: purser
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: ingress
      ports:
        - port: public
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: private
  egress:
    # DNS; S3, issuers and ATProto; mail; Postgres. Narrow them to your own addresses.
    - ports:
        - port: 53
          protocol: UDP
        - port: 53
        - port: 443
        - port: 465
        - port: 587
        - port: 5432
