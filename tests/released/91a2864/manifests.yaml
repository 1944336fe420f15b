apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata: {name: workers}
spec: {image: v2.24.1}
---
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImage
metadata: {name: missing}
spec: {image: v2.24.9}
