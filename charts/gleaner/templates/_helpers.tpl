{{/*
The next three templates take a list of the root context and a component's name, such as "agent". The names of
objects do not include the release's name, because a cluster has only one Gleaner.
*/}}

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

{{/* Renders the pod fields that all components share. It takes a list of the root context and a component's values. */}}
{{- define "gleaner.placement" -}}
{{- $values := index . 1 -}}
enableServiceLinks: false
{{- range $key, $value := set (pick $values "priorityClassName" "nodeSelector" "tolerations" "affinity") "imagePullSecrets" (index . 0).Values.imagePullSecrets }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* The next three templates take the root context. */}}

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

{{/* Renders a container's liveness and readiness probes. It takes the name of the port to probe. */}}
{{- define "gleaner.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: {{ . }}}
  periodSeconds: 30
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: {{ . }}}
  timeoutSeconds: 5
{{- end }}

{{/* Renders a container's security context. It takes the list of capabilities to keep, and drops all others. */}}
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

{{/* Renders one argument of a container. It doubles each $, because Kubernetes would otherwise expand $(NAME). */}}
{{- define "gleaner.argument" -}}
- {{ replace "$" "$$" . | toJson }}
{{- end }}
