# Installs the chart from your own copy of this repository, and then your policies.
apiVersion: v1
kind: Namespace
metadata:
  name: gleaner
  labels: {pod-security.kubernetes.io/enforce: privileged} # the agent has host paths
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: gleaner, namespace: gleaner}
spec:
  url: https://git.example.com/platform/gleaner
  ref: {branch: main}
  interval: 10m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: gleaner, namespace: gleaner}
spec:
  interval: 10m
  chart:
    spec:
      chart: charts/gleaner
      reconcileStrategy: Revision
      sourceRef: {kind: GitRepository, name: gleaner}
  values:
    image: {repository: images.example.com/gleaner}
    agent:
      paths: [{path: /mnt/ssd, trim: true}]
---
# Flux reads Ready, Reconciling and Stalled by itself. Until the chart has installed the CRDs, this retries.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: gleaner-policies, namespace: gleaner}
spec:
  sourceRef: {kind: GitRepository, name: gleaner}
  path: policies
  interval: 10m
  retryInterval: 30s
  prune: true
  wait: true
