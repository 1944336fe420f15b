{{- /* An upgrade with --reuse-values from an earlier release has no output at all. */}}
{{- range (.Values.output).namespaces }}
{{- if has . (list "kube-system" $.Release.Namespace) }}
{{- fail (printf "output.namespaces must not hold %s, since its ConfigMaps decide what is trusted" .) }}
{{- end }}
{{ include "nodeimage.grant" (list $ "-output" .) }}
rules:
  # RBAC cannot limit create by name, and the names are not known here.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch, create, patch, delete]
{{- end }}
