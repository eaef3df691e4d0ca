{{- if .Values.podMonitors.enabled }}
{{- range $component := list "controller" "agent" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "gleaner.metadata" (list $ $component) | fromYaml | merge (dict "labels" (deepCopy $.Values.podMonitors.labels)) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "gleaner.selector" (list $ $component) | nindent 6 }}
  podMetricsEndpoints: [{port: metrics}]
{{- end }}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "gleaner.metadata" (list . "alerts") | fromYaml | merge (dict "labels" (deepCopy .Values.alerts.labels)) | toYaml | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "gleaner.metadata" (list . "dashboard") | fromYaml | merge (dict "labels" (deepCopy .Values.dashboard.labels)) | toYaml | nindent 2 }}
data:
  gleaner.json: {{ .Files.Get "files/dashboard.json" | fromJson | toJson | quote }}
{{- end }}
