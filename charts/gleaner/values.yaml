image:
  # No image is published. Build one with `make image`, push it, and name it here.
  repository: localhost/gleaner
  tag: "" # the chart's appVersion if empty
  pullPolicy: IfNotPresent
imagePullSecrets: []

crds:
  install: true # they are upgraded with the chart, and kept when it is uninstalled

controller:
  replicas: 2
  leaseDuration: 15s
  logLevel: info
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  affinity: {}
  podAnnotations: {}

prometheus:
  url: "" # if empty, the agents' own reports are used
  headers: {}
  username: "" # for basic authentication, with passwordKey
  # A Secret in the release's namespace, and which of its keys to use.
  secretName: ""
  bearerTokenKey: ""
  passwordKey: ""
  caKey: ""

agent:
  # The directories that policies may name. Each must exist on every node that runs the agent.
  #   - /var/cache/builds                               eviction
  #   - {path: /mnt/ssd, trim: true}                    eviction and trim
  #   - {path: /mnt/data, trim: true, readOnly: true}   trim alone
  paths: []
  hooks: [] # as in docs/hooks.md
  image: "" # a whole image reference, for hooks that need programs of their own
  extraCapabilities: []
  extraVolumes: []
  extraVolumeMounts: []
  hostNetwork: false # for hooks that call the node's loopback
  port: 9478
  logLevel: info
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    limits: {memory: 512Mi} # the kernel's inode cache counts against it, and is reclaimed first
  trimResources:
    requests: {cpu: 1m, memory: 16Mi}
    limits: {memory: 128Mi}
  # The kubelet evicts pods from a node whose disk is full, unless they are critical.
  priorityClassName: system-node-critical
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{operator: Exists}]
  affinity: {}
  podAnnotations: {}
  maxUnavailable: 10%

admissionPolicy:
  enabled: true # holds each agent to its own node's status

# These two need the Prometheus Operator. `labels` is for its selectors.
podMonitors: {enabled: false, labels: {}}
alerts: {enabled: false, labels: {}}

dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"} # what Grafana's sidecar looks for

networkPolicy:
  enabled: false
  metricsFrom: [] # the peers that may scrape; if empty, none may
  egress: [] # rules for the API server, DNS, Prometheus and hooks; if empty, egress is not limited
