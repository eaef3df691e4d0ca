{{- $self := list . "retain-worker" }}
{{- $workers := .Values.retain.workers }}
{{- if $workers.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "gleaner.metadata" $self | nindent 2 }}
spec:
  {{- /* `replicas` is left out unless the value is set, so that an upgrade does not undo `kubectl scale`. */}}
  {{- if not (kindIs "invalid" $workers.replicas) }}
  replicas: {{ $workers.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- include "gleaner.selector" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gleaner.labels" $self | nindent 8 }}
    spec:
      {{- include "gleaner.placement" (list . $workers) | nindent 6 }}
      automountServiceAccountToken: false
      {{- include "gleaner.unprivileged" . | nindent 6 }}
      containers:
        - name: worker
          image: {{ include "gleaner.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/gleaner, retain-worker]
          args:
            - --listen=[$(POD_IP)]:9479
            - --token-file=/etc/gleaner/retain/token
          env: [{{ include "gleaner.podIp" . }}]
          ports: [{name: retain, containerPort: 9479}]
          resources: {{ toJson $workers.resources }}
          {{- include "gleaner.probes" "retain" | nindent 10 }}
          {{- include "gleaner.confinement" list | nindent 10 }}
          volumeMounts:
            - {name: token, mountPath: /etc/gleaner/retain, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        # A worker gets only the shared secret under the key `token`. It has no use for the sources' passwords.
        - name: token
          secret:
            secretName: {{ required "set retain.secretName to a Secret with the key `token`" .Values.retain.secretName | quote }}
            items: [{key: token, path: token}]
        - name: scratch
          emptyDir: {}
{{- end }}
