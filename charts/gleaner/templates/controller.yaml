{{- $self := list . "controller" }}
{{- $prometheus := .Values.prometheus }}
{{- $retain := .Values.retain }}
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
      serviceAccountName: gleaner-controller
      {{- include "gleaner.placement" (list . .Values.controller) | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "gleaner.selector" $self | nindent 14 }}
      {{- include "gleaner.unprivileged" . | nindent 6 }}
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
            {{- range $source := $retain.sources }}
            {{ include "gleaner.argument" (print "--retain-source=" .name "=" .url) }}
            {{- with .query }}
            {{ include "gleaner.argument" (print "--retain-query=" $source.name "=" .) }}
            {{- end }}
            {{- with .snapshotQuery }}
            {{ include "gleaner.argument" (print "--retain-snapshot-query=" $source.name "=" .) }}
            {{- end }}
            {{- with .secretKey }}
            {{- $_ := required "set retain.secretName to the Secret that holds the sources' keys" $retain.secretName }}
            {{ include "gleaner.argument" (print "--retain-secret-file=" $source.name "=/etc/gleaner/retain/" .) }}
            {{- end }}
            {{- end }}
            {{- if $retain.sources }}
            - --retain-listen=[$(POD_IP)]:9479
            {{- if $retain.workers.enabled }}
            - --retain-token-file=/etc/gleaner/retain/token
            {{- end }}
            {{- with $retain.caKey }}
            {{- $_ := required "set retain.secretName to the Secret that holds retain.caKey" $retain.secretName }}
            {{ include "gleaner.argument" (print "--retain-ca-file=/etc/gleaner/retain/" .) }}
            {{- end }}
          env: [{{ include "gleaner.podIp" . }}]
            {{- end }}
          ports: [{name: metrics, containerPort: 9477}]
          resources: {{ toJson .Values.controller.resources }}
          {{- include "gleaner.probes" "metrics" | nindent 10 }}
          {{- include "gleaner.confinement" list | nindent 10 }}
          {{- if or $usesSecret $retain.sources }}
          volumeMounts:
            {{- if $usesSecret }}
            - {name: prometheus, mountPath: /etc/gleaner/prometheus, readOnly: true}
            {{- end }}
            {{- if $retain.sources }}
            - {name: scratch, mountPath: /tmp}
            {{- if $retain.secretName }}
            - {name: retain, mountPath: /etc/gleaner/retain, readOnly: true}
            {{- end }}
            {{- end }}
      volumes:
        {{- if $usesSecret }}
        - name: prometheus
          secret:
            secretName: {{ required "set prometheus.secretName to the Secret that holds the keys" $prometheus.secretName | quote }}
        {{- end }}
        {{- if $retain.sources }}
        - name: scratch
          emptyDir: {}
        {{- with $retain.secretName }}
        - name: retain
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- end }}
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
