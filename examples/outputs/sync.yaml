# Replace the URL. Install the operator first, with --set 'output.namespaces={flux-system}'.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: platform
  namespace: flux-system
spec:
  interval: 5m
  url: https://git.example.com/platform/nodeimage.git
  ref: {branch: main}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: images
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: platform}
  path: ./examples/outputs/images
  interval: 1h
  retryInterval: 30s
  prune: true
  wait: true
  timeout: 2m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: machines
  namespace: flux-system
spec:
  dependsOn:
    - name: images
  sourceRef: {kind: GitRepository, name: platform}
  path: ./examples/outputs/machines
  interval: 1h
  retryInterval: 30s
  prune: true
  postBuild:
    # Never add `optional: true`. Flux would then substitute empty text for an image that is refused.
    substituteFrom:
      - {kind: ConfigMap, name: workers-image}
