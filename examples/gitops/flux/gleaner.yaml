# These Flux resources install the chart from your own copy of this repository, and then apply the policies in its
# `policies` folder.
apiVersion: v1
kind: Namespace
metadata:
  name: gleaner
  # The agent mounts host paths, which only the privileged Pod Security level allows.
  labels: {pod-security.kubernetes.io/enforce: privileged}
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
# Flux understands a policy's Ready, Reconciling and Stalled conditions without any setup. This Kustomization fails and
# is retried until the chart has installed the CRDs.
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
