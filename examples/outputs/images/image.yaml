apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata:
  name: workers
spec:
  image: v2.24.0
  # A cluster without Constellation does not tell the operator its target.
  target: {csp: aws, region: eu-west-1, attestationVariant: aws-sev-snp}
  output: {namespace: flux-system, name: workers-image, prefix: WORKERS_}
