apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: purser
resources:
  - deployment.yaml
  - services.yaml
  - network-policy.yaml
  - external-secret.yaml
configMapGenerator:
  - name: purser
    files:
      - purser.toml
images:
  - name: purser
    # Where you pushed what deploy/Dockerfile built. Not Purser itself, which could then never start.
    newName: images.example.com/purser
    newTag: 0.1.0
