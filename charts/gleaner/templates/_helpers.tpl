{{/* These take a list: the root context and a component. Names are fixed, as a cluster has one Gleaner. */}}

{{- define "gleaner.selector" -}}
app.kubernetes.io/name: gleaner
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "gleaner.labels" -}}
{{- $root := index . 0 -}}
{{ include "gleaner.selector" . }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
{{- end }}

{{- define "gleaner.metadata" -}}
name: gleaner-{{ index . 1 }}
namespace: {{ (index . 0).Release.Namespace | quote }}
labels: {{- include "gleaner.labels" . | nindent 2 }}
{{- end }}

{{/* Takes a list: the root context and a component's values. */}}
{{- define "gleaner.placement" -}}
{{- $values := index . 1 -}}
enableServiceLinks: false
{{- range $key, $value := set (pick $values "priorityClassName" "nodeSelector" "tolerations" "affinity") "imagePullSecrets" (index . 0).Values.imagePullSecrets }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* These take the root context. */}}

{{- define "gleaner.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "gleaner.podIp" -}}
{name: POD_IP, valueFrom: {fieldRef: {apiVersion: v1, fieldPath: status.podIP}}}
{{- end }}

{{- define "gleaner.unprivileged" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes the port's name. */}}
{{- define "gleaner.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: {{ . }}}
  periodSeconds: 30
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: {{ . }}}
  timeoutSeconds: 5
{{- end }}

{{/* Takes the capabilities to keep. */}}
{{- define "gleaner.confinement" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
    {{- with . }}
    add: {{ toJson . }}
    {{- end }}
{{- end }}

{{/* Takes an argument. Kubernetes would expand $(NAME) in it. */}}
{{- define "gleaner.argument" -}}
- {{ replace "$" "$$" . | toJson }}
{{- end }}
