# For the External Secrets Operator. Purser reads each file again when it changes.
apiVersion: external-secrets.io/v1
kind: ExternalSecret
metadata:
  name: purser
spec:
  refreshInterval: 15m
  secretStoreRef:
    kind: ClusterSecretStore
    name: default
  target:
    name: purser
  data:
    - secretKey: database-url
      remoteRef:
        key: purser
        property: database-url
    - secretKey: access-key-id
      remoteRef:
        key: purser
        property: access-key-id
    - secretKey: secret-access-key
      remoteRef:
        key: purser
        property: secret-access-key
    - secretKey: key-secret
      remoteRef:
        key: purser
        property: key-secret
    - secretKey: bootstrap-secret
      remoteRef:
        key: purser
        property: bootstrap-secret
