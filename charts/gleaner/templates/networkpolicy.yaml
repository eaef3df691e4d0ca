{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "gleaner.metadata" (list $ "network") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: gleaner}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  {{- $own := list (dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/name" "gleaner"))) }}
  ingress:
    # Gleaner's own pods may reach each other. The members of a pool call their peers, the controller calls the retain
    # workers, and agents download retain's filters.
    - from: {{ toJson $own }}
    {{- with .metricsFrom }}
    - from: {{ toJson . }}
      ports: [{port: metrics, protocol: TCP}]
    {{- end }}
    {{- if and .storeFrom $.Values.store.ports }}
    - from: {{ toJson .storeFrom }}
      ports:
        {{- range $.Values.store.ports }}
        - {port: {{ . }}, protocol: TCP}
        {{- end }}
    {{- end }}
  {{- with .egress }}
  egress: {{ append . (dict "to" $own) | toJson }}
  {{- end }}
{{- end }}
{{- end }}
