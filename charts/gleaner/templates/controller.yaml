{{- $self := list . "controller" }}
{{- $prometheus := .Values.prometheus }}
{{- $files := dict "bearer-token" $prometheus.bearerTokenKey "password" $prometheus.passwordKey "ca" $prometheus.caKey }}
{{- $usesSecret := values $files | compact }}
{{- if ne (empty $prometheus.username) (empty $prometheus.passwordKey) }}
{{- fail "prometheus.username and prometheus.passwordKey go together: set both or neither" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "gleaner.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {{- include "gleaner.selector" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gleaner.labels" $self | nindent 8 }}
      {{- with .Values.controller.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "gleaner.placement" $self | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "gleaner.selector" $self | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: controller
          image: {{ include "gleaner.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/gleaner, controller]
          args:
            - --namespace={{ .Release.Namespace }}
            - --listen=:9477
            - --lease-duration={{ .Values.controller.leaseDuration }}
            {{ include "gleaner.argument" (print "--log-level=" .Values.controller.logLevel) }}
            {{- if $prometheus.url }}
            {{ include "gleaner.argument" (print "--prometheus-url=" $prometheus.url) }}
            {{- range $name, $value := $prometheus.headers }}
            {{ include "gleaner.argument" (print "--prometheus-header=" $name ": " $value) }}
            {{- end }}
            {{- with $prometheus.username }}
            {{ include "gleaner.argument" (print "--prometheus-username=" .) }}
            {{- end }}
            {{- range $flag, $key := $files }}
            {{- if $key }}
            {{ include "gleaner.argument" (printf "--prometheus-%s-file=/etc/gleaner/prometheus/%s" $flag $key) }}
            {{- end }}
            {{- end }}
            {{- end }}
          ports: [{name: metrics, containerPort: 9477}]
          resources: {{ toJson .Values.controller.resources }}
          {{- include "gleaner.probes" . | nindent 10 }}
          {{- include "gleaner.confinement" list | nindent 10 }}
          {{- if $usesSecret }}
          volumeMounts: [{name: prometheus, mountPath: /etc/gleaner/prometheus, readOnly: true}]
      volumes:
        - name: prometheus
          secret:
            secretName: {{ required "set prometheus.secretName to the Secret that holds the keys" $prometheus.secretName | quote }}
          {{- end }}
{{- if gt (int .Values.controller.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "gleaner.metadata" $self | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "gleaner.selector" $self | nindent 6 }}
{{- end }}
