{{- if .Values.rollout.enabled }}
{{ include "nodeimage.grant" (list . "-rollout" "") }}
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagerollouts/status]
    verbs: [patch, update]
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [patch]
{{ include "nodeimage.grant" (list . "-rollout" "kube-system") }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [patch]
{{- end }}
