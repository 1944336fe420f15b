{{- /* An upgrade with --reuse-values from an earlier release has no pools at all. */}}
{{- $pools := .Values.pools | default dict }}
{{- $namespaces := ($pools.clusterAPI).namespaces }}
{{- if or $pools.karpenter $namespaces (.Values.verifiers).namespaces }}
{{ include "nodeimage.grant" (list . "-pools" "") }}
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagepools]
    verbs: [list, watch]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagepools/status]
    verbs: [patch]
  {{- if $pools.karpenter }}
  - apiGroups: [karpenter.sh]
    resources: [nodeclaims]
    verbs: [list, watch]
  - apiGroups: [karpenter.k8s.aws]
    resources: [ec2nodeclasses]
    verbs: [list, watch{{ if $pools.apply }}, get, patch{{ end }}]
  {{- end }}
{{- end }}
{{- $providers := list "aws" "azure" "gcp" "openstack" "metal3" "vsphere" }}
{{- range $namespaces }}
{{ include "nodeimage.grant" (list $ "-pools" .) }}
rules:
  - apiGroups: [cluster.x-k8s.io]
    resources: [clusters, machines, machinesets]
    verbs: [list, watch]
  - apiGroups: [cluster.x-k8s.io]
    resources: [machinedeployments]
    verbs: [list, watch{{ if $pools.apply }}, get, patch{{ end }}]
  - apiGroups: [controlplane.cluster.x-k8s.io]
    resources: [kubeadmcontrolplanes]
    verbs: [list, watch{{ if $pools.apply }}, get, patch{{ end }}]
  - apiGroups: [infrastructure.cluster.x-k8s.io]
    resources:
      {{- range $providers }}
      - {{ . }}machines
      {{- end }}
    verbs: [list, watch]
  - apiGroups: [infrastructure.cluster.x-k8s.io]
    resources:
      {{- range $providers }}
      - {{ . }}machinetemplates
      {{- end }}
    verbs: [list, watch{{ if $pools.apply }}, get, create, delete{{ end }}]
{{- end }}
