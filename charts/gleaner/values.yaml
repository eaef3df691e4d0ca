# The values of the Gleaner chart. docs/install.md shows a small values file to start from.

image:
  # No image is published. Build one with `make image`, push it to your registry, and name it here.
  repository: localhost/gleaner
  # If the tag is empty, the chart's appVersion is used.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

crds:
  # Whether the chart installs the CRDs. They are upgraded with the chart, and are kept when it is uninstalled.
  install: true

# The controller decides which nodes may reclaim space, and when.
controller:
  # One replica is the leader, and the others are standbys.
  replicas: 2
  # How long a node's permission to run a job, and the leader's term, last without a renewal.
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

# The Prometheus from which the controller reads how busy each disk is. See docs/signals.md.
prometheus:
  # If the URL is empty, the controller uses the agents' own reports.
  url: ""
  # Headers to send with each query, such as {X-Scope-OrgID: team}.
  headers: {}
  # The user name for basic authentication. Set it together with passwordKey.
  username: ""
  # A Secret in the release's namespace. The three values after it name its keys that hold a bearer token, a password
  # and additional certificate authorities. Set only those that you need.
  secretName: ""
  bearerTokenKey: ""
  passwordKey: ""
  caKey: ""

# The agent runs on each node, and does the reclaiming.
agent:
  # The directories on the nodes that policies may name. Anyone who can write a policy can delete what is below them.
  # Each must exist on every node that runs the agent. An item has one of these forms:
  #   - /var/cache/builds                               Policies may remove files.
  #   - {path: /mnt/ssd, trim: true}                    Policies may remove files, and trim the filesystem.
  #   - {path: /mnt/data, trim: true, readOnly: true}   Policies may trim the filesystem, but not remove files.
  paths: []
  # The commands and HTTP requests that policies may run by name. docs/hooks.md lists the fields of a hook.
  hooks: []
  # A complete image reference to use for the agent's container. Set it if your hooks need programs of their own,
  # because Gleaner's image has none.
  image: ""
  # Further capabilities, volumes and mounts for the agent's container, such as those that a hook needs.
  extraCapabilities: []
  extraVolumes: []
  extraVolumeMounts: []
  # Set this if a hook calls a server on the node's loopback address.
  hostNetwork: false
  # The port for the agent's metrics and health probes.
  port: 9478
  logLevel: info
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    # For each store that the agent serves, add the store's `memory` to this limit, plus 70 bytes for each blob.
    limits: {memory: 512Mi}
  # The resources of the trim container, which exists only if a path has `trim: true`.
  trimResources:
    requests: {cpu: 1m, memory: 16Mi}
    limits: {memory: 128Mi}
  # The agent is most needed when a disk is full, and the kubelet then evicts the node's pods unless they are critical.
  priorityClassName: system-node-critical
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{operator: Exists}]
  affinity: {}
  podAnnotations: {}
  # How many agents may be down at once during an upgrade.
  maxUnavailable: 10%

# A store is the build cache that the agents can serve. See docs/store.md.
store:
  # List each `store.port` that your policies use. The chart exposes these ports through the Service gleaner-store.
  ports: []
  # A Secret in the release's namespace, which is mounted at /etc/gleaner-store. Its key `token` holds the bearer token
  # that clients write with, and that the members of a pool use to recognise each other.
  secretName: ""
  # The key in that Secret that holds a bearer token for readers. If this is empty, anyone may read.
  readTokenKey: ""
  # Whether anyone may write, with no bearer token. Anyone could then poison the builds that use the cache.
  anonymousWrites: false
  # A Secret of type kubernetes.io/tls. If this is set, the stores serve TLS.
  tlsSecretName: ""
  # The S3 buckets that policies may use by name. docs/pool.md lists the fields of a bucket.
  buckets: []

# Retain removes the files that a source of truth no longer lists. See docs/retain.md.
retain:
  # The sources of live keys that policies may use by name. A source is a PostgreSQL database or a listing over HTTP:
  #   - {name: catalog, url: "postgres://gleaner@db/app", query: "SELECT node, key FROM pieces", secretKey: password}
  #   - {name: export, url: "https://catalog.example.com/live.jsonl"}
  # A query that reads a copy, such as a materialized view or a logical subscriber, also needs a `snapshotQuery` that
  # gives the time at which the copy was current. See docs/retain-sources.md.
  sources: []
  # A Secret in the release's namespace. It holds each source's password or bearer token, under the source's secretKey.
  # If you enable workers, it must also hold their shared secret, under the key `token`.
  secretName: ""
  # The key in that Secret that holds additional certificate authorities for the sources.
  caKey: ""
  workers:
    # Whether separate workers build the Bloom filters. Without workers, the controller builds them itself.
    enabled: false
    # If this is null, the chart leaves the number of workers to `kubectl scale`.
    replicas: null
    resources:
      requests: {cpu: 10m, memory: 64Mi}
      limits: {memory: 1Gi}
    priorityClassName: ""
    nodeSelector: {kubernetes.io/os: linux}
    tolerations: []
    affinity: {}

admissionPolicy:
  # Whether to install a ValidatingAdmissionPolicy that lets each agent write the statuses of its own node's
  # CacheShards only.
  enabled: true

# The PodMonitors and the alert rules need the Prometheus Operator. In `labels`, give the labels by which your
# Prometheus selects them. See docs/metrics.md.
podMonitors: {enabled: false, labels: {}}
alerts: {enabled: false, labels: {}}

# The Grafana dashboard is installed as a ConfigMap.
dashboard:
  enabled: false
  # Grafana's sidecar finds the ConfigMap by these labels.
  labels: {grafana_dashboard: "1"}

# A NetworkPolicy for all of Gleaner's pods. It always lets those pods reach each other.
networkPolicy:
  enabled: false
  # The NetworkPolicy peers that may scrape metrics. If the list is empty, no other pod may.
  metricsFrom: []
  # The NetworkPolicy peers that may connect to store.ports. If the list is empty, no other pod may.
  storeFrom: []
  # The egress rules. They must allow the API server and DNS, and any Prometheus, hooks, buckets and retain sources that
  # you use. If the list is empty, egress is not limited.
  egress: []
