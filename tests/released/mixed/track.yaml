apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata: {name: workers}
spec:
  track: {versions: "~2.24"}
