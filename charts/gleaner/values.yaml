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
    limits: {memory: 512Mi} # add each store's `memory`, and 70 bytes for each of its blobs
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

store:
  ports: [] # each `store.port` of your policies, for the Service gleaner-store
  # A Secret in the release's namespace, mounted at /etc/gleaner-store. Its key `token` is for writers and peers.
  secretName: ""
  readTokenKey: "" # if empty, anyone may read
  anonymousWrites: false
  tlsSecretName: "" # of type kubernetes.io/tls
  buckets: [] # as in docs/pool.md

retain:
  #   - {name: catalog, url: "postgres://gleaner@db/app", query: "SELECT node, key FROM pieces", secretKey: password}
  #   - {name: export, url: "https://catalog.example.com/live.jsonl"}
  sources: []
  # A Secret in the release's namespace, with each source's secretKey and, for workers, the key `token`.
  secretName: ""
  caKey: ""
  workers:
    enabled: false # with none, the controller builds the filters itself
    replicas: null # if null, `kubectl scale` decides
    resources:
      requests: {cpu: 10m, memory: 64Mi}
      limits: {memory: 1Gi}
    priorityClassName: ""
    nodeSelector: {kubernetes.io/os: linux}
    tolerations: []
    affinity: {}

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
  storeFrom: [] # the peers that may use store.ports; if empty, none may
  egress: [] # rules for the API server, DNS, Prometheus, hooks, buckets and sources; if empty, egress is not limited
