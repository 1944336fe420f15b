{{- if eq .Release.Namespace "kube-system" }}
{{- fail "the operator reads every Secret in its namespace, so it must not run in kube-system; use --namespace nodeimage-system" }}
{{- end -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nodeimage.metadata" . | nindent 2 }}
  {{- with (.Values.serviceAccount).annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{ include "nodeimage.grant" (list . "" "") }}
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts]
    verbs: [get, list, watch]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages/status, nodeimagerepositories/status]
    verbs: [patch, update]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get, list, watch]
{{ include "nodeimage.grant" (list . "" .Release.Namespace) }}
rules:
  - apiGroups: [""]
    resources: [secrets, configmaps]
    verbs: [list, watch]
  # RBAC cannot limit create by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "nodeimage.fullname" . }}]
    verbs: [get, update]
{{ include "nodeimage.grant" (list . "-join" "kube-system") }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get, list, watch]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get, list, watch]
{{ include "nodeimage.grant" (list . "-events" "default") }}
rules:
  # Events about cluster-scoped objects live in this namespace.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
