# Replace the URL. The Secrets are in the operator's namespace, and each holds a `cosign.pub`.
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImageRepository
metadata:
  name: default
spec:
  url: https://images.example.com
  signingIntents:
    - name: release
      keys:
        - secretRef: {name: release-key}
  # An output takes only a reference that a signature covers.
  lookupTableKeys:
    - secretRef: {name: table-key}
