# Made by charts/generate from charts/nodeimage-operator. Do not edit.
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-rollout
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagerollouts/status]
    verbs: [patch, update]
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeimage-rollout
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: nodeimage-rollout
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeimage-rollout
  namespace: "kube-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeimage-rollout
  namespace: "kube-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: nodeimage-rollout
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
