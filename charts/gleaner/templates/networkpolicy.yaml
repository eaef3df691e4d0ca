{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "gleaner.metadata" (list $ "network") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: gleaner}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  {{- with .metricsFrom }}
  ingress:
    - from: {{ toJson . }}
      ports: [{port: metrics, protocol: TCP}]
  {{- end }}
  {{- with .egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- end }}
{{- end }}
