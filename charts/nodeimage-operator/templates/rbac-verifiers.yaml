{{- /* An upgrade with --reuse-values from an earlier release has no verifiers at all. */}}
{{- $namespaces := (.Values.verifiers).namespaces }}
{{- if $namespaces }}
{{ include "nodeimage.grant" (list . "-verifiers" "") }}
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimageverifiers]
    verbs: [list, watch]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimageverifiers/status]
    verbs: [patch]
{{- end }}
{{- range $namespaces }}
{{- if has . (list "kube-system" $.Release.Namespace) }}
{{- fail (printf "verifiers.namespaces must not hold %s, since its ConfigMaps decide what is trusted" .) }}
{{- end }}
{{ include "nodeimage.grant" (list $ "-verifiers" .) }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, patch]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [list, watch]
{{- end }}
