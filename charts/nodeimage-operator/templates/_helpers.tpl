{{- define "nodeimage.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-nodeimage" .Release.Name) (contains "nodeimage" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "nodeimage.selectorLabels" -}}
app.kubernetes.io/name: nodeimage
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "nodeimage.labels" -}}
{{ include "nodeimage.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The name, namespace and labels of an object in the release's namespace. */}}
{{- define "nodeimage.metadata" -}}
name: {{ include "nodeimage.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "nodeimage.labels" . | nindent 2 }}
{{- end }}

{{- define "nodeimage.image" -}}
{{- $repository := required "set image.repository to where you pushed the operator's image" .Values.image.repository -}}
{{- /* A colon before the last slash belongs to a registry's port. */ -}}
{{- $hasTag := regexMatch ":[^/]*$" $repository -}}
{{- if and $hasTag .Values.image.tag -}}
{{- fail "image.repository ends in a tag, and image.tag is set too; keep one of them" -}}
{{- else if .Values.image.digest -}}
{{ $repository }}@{{ .Values.image.digest }}
{{- else if $hasTag -}}
{{ $repository }}
{{- else -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end }}

{{/*
Binds a role to the operator, and opens that role: its rules follow the include.
Takes the root context, the suffix of the name, and a namespace, which is empty for the whole cluster.
*/}}
{{- define "nodeimage.grant" -}}
{{- $root := index . 0 -}}
{{- $name := print (include "nodeimage.fullname" $root) (index . 1) -}}
{{- $namespace := index . 2 -}}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" -}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "nodeimage.labels" $root | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "nodeimage.fullname" $root }}
    namespace: {{ $root.Release.Namespace | quote }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "nodeimage.labels" $root | nindent 4 }}
{{- end }}
