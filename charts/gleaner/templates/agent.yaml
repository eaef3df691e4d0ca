{{- $self := list . "agent" }}
{{- $agent := .Values.agent }}
{{- $store := .Values.store }}
{{- $paths := list }}
{{- if and $store.anonymousWrites $store.readTokenKey }}
{{- fail "store.anonymousWrites lets anyone read too: unset it or store.readTokenKey" }}
{{- end }}
{{- $secrets := dict "store" $store.secretName "tls" $store.tlsSecretName }}
{{- $trimmed := list }}
{{- $capabilities := $agent.extraCapabilities }}
{{- range $index, $entry := $agent.paths }}
{{- $path := ternary (dict "path" $entry) $entry (kindIs "string" $entry) | deepCopy | merge (dict "volume" (printf "host-%d" $index)) }}
{{- $paths = append $paths $path }}
{{- if $path.trim }}{{ $trimmed = append $trimmed $path }}{{ end }}
{{- /*
DAC_OVERRIDE lets the agent enter other users' directories. FOWNER lets it unlink files in sticky directories and
leave atimes alone. LEASE lets it see which files are open. CHOWN lets a restore give a folder its owner again.
A read-only path needs only DAC_OVERRIDE.
*/}}
{{- $capabilities = concat $capabilities (ternary (list "DAC_OVERRIDE") (list "DAC_OVERRIDE" "FOWNER" "LEASE" "CHOWN") (not (not $path.readOnly))) | uniq }}
{{- end }}
{{- $config := dict "apiVersion" "gleaner.dev/v1alpha1" "kind" "AgentConfig" "hooks" $agent.hooks "buckets" $store.buckets | toJson }}
# Whoever can write the agent's configuration can run a command on every node. So the configuration is a Secret, and not
# a ConfigMap, because the controller may write ConfigMaps in this namespace.
apiVersion: v1
kind: Secret
metadata: {{- include "gleaner.metadata" $self | nindent 2 }}
data:
  config.yaml: {{ b64enc $config }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "gleaner.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "gleaner.selector" $self | nindent 6 }}
  updateStrategy:
    rollingUpdate: {maxUnavailable: {{ toJson $agent.maxUnavailable }}}
  template:
    metadata:
      labels: {{- include "gleaner.labels" $self | nindent 8 }}
      annotations: {{ merge (dict "checksum/config" (sha256sum $config)) $agent.podAnnotations | toJson }}
    spec:
      serviceAccountName: gleaner-agent
      {{- include "gleaner.placement" (list . $agent) | nindent 6 }}
      {{- if $agent.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      # The service account's credentials are mounted explicitly below, so that the trim container does not get them.
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: {{ $agent.image | default (include "gleaner.image" .) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/gleaner-agent, run]
          args:
            - --node-name=$(NODE_NAME)
            - --namespace={{ .Release.Namespace }}
            - --listen=:{{ $agent.port }}
            - --config=/etc/gleaner/config.yaml
            - --host-root=/host
            {{ include "gleaner.argument" (print "--log-level=" $agent.logLevel) }}
            {{- range $paths }}
            {{ include "gleaner.argument" (print "--allow-path=" .path) }}
            {{- end }}
            {{- if $trimmed }}
            - --trim-socket=/run/gleaner/trim.sock
            {{- end }}
            - --store-address=$(POD_IP)
            {{- if $store.secretName }}
            - --store-token-file=/etc/gleaner-store/token
            {{- end }}
            {{- with $store.readTokenKey }}
            {{- $_ := required "set store.secretName to the Secret that holds store.readTokenKey" $store.secretName }}
            {{ include "gleaner.argument" (print "--store-read-token-file=/etc/gleaner-store/" .) }}
            {{- end }}
            {{- if $store.anonymousWrites }}
            - --store-anonymous-writes
            {{- end }}
            {{- if $store.tlsSecretName }}
            - --store-tls-cert-file=/etc/gleaner-tls/tls.crt
            - --store-tls-key-file=/etc/gleaner-tls/tls.key
            {{- end }}
          env:
            - {{ include "gleaner.podIp" . }}
            - name: NODE_NAME
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: spec.nodeName}}
          ports: [{name: metrics, containerPort: {{ $agent.port }}}]
          resources: {{ toJson $agent.resources }}
          {{- include "gleaner.probes" "metrics" | nindent 10 }}
          {{- include "gleaner.confinement" $capabilities | nindent 10 }}
          volumeMounts:
            - {name: token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
            - {name: config, mountPath: /etc/gleaner, readOnly: true}
            {{- range $volume, $secret := $secrets }}
            {{- if $secret }}
            - {name: {{ $volume }}, mountPath: /etc/gleaner-{{ $volume }}, readOnly: true}
            {{- end }}
            {{- end }}
            {{- range $paths }}
            - name: {{ .volume }}
              mountPath: {{ print "/host" .path | quote }}
              mountPropagation: HostToContainer
              {{- if .readOnly }}
              readOnly: true
              {{- end }}
            {{- end }}
            {{- range $agent.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
        {{- if $trimmed }}
            - {name: socket, mountPath: /run/gleaner}
        - name: trim
          image: {{ include "gleaner.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/gleaner-agent, trim-helper]
          args:
            - --socket=/run/gleaner/trim.sock
            - --host-root=/host
            {{- range $trimmed }}
            {{ include "gleaner.argument" (print "--allow-path=" .path) }}
            {{- end }}
          resources: {{ toJson $agent.trimResources }}
          {{- include "gleaner.confinement" (list "SYS_ADMIN" "DAC_OVERRIDE") | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /run/gleaner}
            {{- range $trimmed }}
            - name: {{ .volume }}
              mountPath: {{ print "/host" .path | quote }}
              mountPropagation: HostToContainer
              readOnly: true
            {{- end }}
        {{- end }}
      volumes:
        - name: config
          secret: {secretName: gleaner-agent}
        {{- range $volume, $secret := $secrets }}
        {{- if $secret }}
        - name: {{ $volume }}
          secret: {secretName: {{ quote $secret }}}
        {{- end }}
        {{- end }}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3607}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
              - downwardAPI: {items: [{path: namespace, fieldRef: {apiVersion: v1, fieldPath: metadata.namespace}}]}
        {{- if $trimmed }}
        # The trim helper's socket is kept in memory, because the node's disk may be full.
        - name: socket
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        {{- end }}
        {{- range $paths }}
        - name: {{ .volume }}
          # Without `type: Directory`, the container runtime would create the directory if it were missing.
          hostPath: {path: {{ quote .path }}, type: Directory}
        {{- end }}
        {{- range $agent.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
