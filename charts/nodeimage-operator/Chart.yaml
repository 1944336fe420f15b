apiVersion: v2
name: nodeimage-operator
description: A Kubernetes operator that resolves and verifies node images
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.28.0-0"
keywords: [constellation, confidential-computing, node-images]
