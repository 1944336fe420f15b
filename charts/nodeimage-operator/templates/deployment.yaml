{{- $proxied := or .Values.proxy.https .Values.proxy.http }}
{{- $auth := .Values.oci.authSecret }}
{{- $ca := .Values.extraCA -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "nodeimage.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "nodeimage.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "nodeimage.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "nodeimage.fullname" . }}
      # Service links would set NODEIMAGE_* variables, which the operator reads as flags.
      enableServiceLinks: false
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: nodeimage
          image: {{ include "nodeimage.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            - --namespace={{ .Release.Namespace }}
            - --listen={{ .Values.listen.address }}:{{ .Values.listen.port }}
            # Also with one replica, since two run during an update.
            - --leader-elect
            - --lease-name={{ include "nodeimage.fullname" . }}
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
            - --concurrency={{ .Values.concurrency }}
            {{- range $field, $value := .Values.target }}
            {{- with $value }}
            - --{{ kebabcase $field }}={{ . }}
            {{- end }}
            {{- end }}
            {{- with .Values.selector }}
            - {{ print "--selector=" . | quote }}
            {{- end }}
            {{- if .Values.rollout.enabled }}
            - --rollout
            {{- end }}
            {{- with (.Values.output).namespaces }}
            - --output-namespaces={{ join "," . }}
            {{- end }}
            {{- if (.Values.pools).karpenter }}
            - --karpenter
            {{- end }}
            {{- with ((.Values.pools).clusterAPI).namespaces }}
            - --cluster-api-namespaces={{ join "," . }}
            {{- end }}
            {{- with (.Values.verifiers).namespaces }}
            - --verifier-namespaces={{ join "," . }}
            {{- end }}
            {{- if (.Values.workloadIdentity).enabled }}
            - --workload-identity
            {{- end }}
            {{- if not .Values.oci.enabled }}
            - --disable-oci
            {{- end }}
            {{- with .Values.oci.allowedRegistries }}
            - {{ print "--allowed-registries=" (join "," .) | quote }}
            {{- end }}
            {{- if $auth.name }}
            - --registry-auth-file=/etc/nodeimage/registry/config.json
            {{- end }}
          {{- if or $proxied $ca.configMap .Values.extraEnv }}
          env:
            {{- with .Values.proxy.https }}
            - name: HTTPS_PROXY
              value: {{ quote . }}
            {{- end }}
            {{- with .Values.proxy.http }}
            - name: HTTP_PROXY
              value: {{ quote . }}
            {{- end }}
            {{- if $proxied }}
            - name: NO_PROXY
              value: {{ concat (list "$(KUBERNETES_SERVICE_HOST)" "kubernetes.default.svc") .Values.proxy.noProxy | join "," | quote }}
            {{- end }}
            {{- if $ca.configMap }}
            # Either variable alone would replace the image's roots.
            - name: SSL_CERT_FILE
              value: /etc/nodeimage/ca/ca.crt
            - name: SSL_CERT_DIR
              value: /etc/ssl/certs
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - name: http
              containerPort: {{ .Values.listen.port }}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
      {{- if or $auth.name $ca.configMap }}
          volumeMounts:
            {{- if $auth.name }}
            - {name: registry, mountPath: /etc/nodeimage/registry, readOnly: true}
            {{- end }}
            {{- if $ca.configMap }}
            - {name: ca, mountPath: /etc/nodeimage/ca, readOnly: true}
            {{- end }}
      volumes:
        {{- if $auth.name }}
        - name: registry
          secret:
            secretName: {{ quote $auth.name }}
            items:
              - {key: {{ quote $auth.key }}, path: config.json}
        {{- end }}
        {{- if $ca.configMap }}
        - name: ca
          configMap:
            name: {{ quote $ca.configMap }}
            items:
              - {key: {{ quote $ca.key }}, path: ca.crt}
        {{- end }}
      {{- end }}
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "nodeimage.selectorLabels" . | nindent 14 }}
      {{- end }}
