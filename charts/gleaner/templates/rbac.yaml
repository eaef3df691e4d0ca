{{- define "gleaner.rules.controller.ClusterRole" }}
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
- {apiGroups: [gleaner.dev], resources: [gcpolicies], verbs: [list, watch]}
- {apiGroups: [gleaner.dev], resources: [gcpolicies/status], verbs: [patch]}
- {apiGroups: [gleaner.dev], resources: [cacheshards], verbs: [list, watch, create, patch, delete]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- end }}

{{- define "gleaner.rules.controller.Role" }}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, create, update, delete]}
- {apiGroups: [""], resources: [configmaps], verbs: [create, patch]}
{{- if .Values.retain.workers.enabled }}
- {apiGroups: [""], resources: [pods], verbs: [list]}
{{- end }}
{{- end }}

{{- define "gleaner.rules.agent.ClusterRole" }}
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
- {apiGroups: [gleaner.dev], resources: [gcpolicies], verbs: [get, list, watch]}
- {apiGroups: [gleaner.dev], resources: [cacheshards], verbs: [get, list, watch]}
- {apiGroups: [gleaner.dev], resources: [cacheshards/status], verbs: [get, patch]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- end }}

{{- define "gleaner.rules.agent.Role" }}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch]}
{{- end }}

{{- range $component := list "controller" "agent" }}
{{- $metadata := include "gleaner.metadata" (list $ $component) | fromYaml }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- toYaml $metadata | nindent 2 }}
{{- range $kind := list "ClusterRole" "Role" }}
{{- $scoped := ternary $metadata (omit $metadata "namespace") (eq $kind "Role") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $scoped | nindent 2 }}
rules: {{- include (printf "gleaner.rules.%s.%s" $component $kind) $ }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $scoped | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $metadata.name }}}
subjects: [{kind: ServiceAccount, name: {{ $metadata.name }}, namespace: {{ quote $metadata.namespace }}}]
{{- end }}
{{- end }}
