{{- with .Values.store.ports }}
apiVersion: v1
kind: Service
metadata: {{- include "gleaner.metadata" (list $ "store") | nindent 2 }}
spec:
  selector: {{- include "gleaner.selector" (list $ "agent") | nindent 4 }}
  # A client reaches the agent on its own node if that agent is ready, and otherwise any other agent.
  trafficDistribution: PreferSameNode
  ports:
    {{- range . }}
    - {name: store-{{ . }}, port: {{ . }}, targetPort: {{ . }}, protocol: TCP}
    {{- end }}
{{- end }}
