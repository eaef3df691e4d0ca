{{- if .Values.admissionPolicy.enabled }}
# This policy lets an agent write the statuses of its own node's CacheShards only. RBAC cannot do that, because all of a
# DaemonSet's pods share one service account. The policy reads the node's name from the pod's credentials.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: gleaner-agent
  labels: {{- include "gleaner.labels" (list . "agent") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
      - {apiGroups: [gleaner.dev], apiVersions: ["*"], operations: [UPDATE], resources: [cacheshards/status], scope: "*"}
  matchConditions:
    - name: by-an-agent
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:gleaner-agent'
  validations:
    - expression: >-
        has(request.userInfo.extra) && 'authentication.kubernetes.io/node-name' in request.userInfo.extra &&
        request.userInfo.extra['authentication.kubernetes.io/node-name'] == [oldObject.spec.nodeName]
      message: an agent may write the status of its own node's shards only
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: gleaner-agent
  labels: {{- include "gleaner.labels" (list . "agent") | nindent 4 }}
spec:
  policyName: gleaner-agent
  validationActions: [Deny]
{{- end }}
