{{- /* One editor for each kind, so that choosing images grants no say over keys. None may write a status. */}}
{{- if .Values.userRoles.enabled }}
{{- $edits := dict "viewer" "" "image-editor" "nodeimages" "repository-editor" "nodeimagerepositories" "rollout-editor" "nodeimagerollouts" "pool-editor" "nodeimagepools" "verifier-editor" "nodeimageverifiers" }}
{{- $builtIn := dict "viewer" "view" "image-editor" "edit" "repository-editor" "admin" "rollout-editor" "admin" "pool-editor" "admin" "verifier-editor" "admin" }}
{{- range $role, $resource := $edits }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "nodeimage.fullname" $ }}-{{ $role }}
  labels:
    {{- include "nodeimage.labels" $ | nindent 4 }}
    {{- if $.Values.userRoles.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-{{ get $builtIn $role }}: "true"
    {{- end }}
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  {{- with $resource }}
  - apiGroups: [nodeimage.dev]
    resources: [{{ . }}]
    verbs: [create, update, patch, delete, deletecollection]
  {{- end }}
{{- end }}
{{- end }}
