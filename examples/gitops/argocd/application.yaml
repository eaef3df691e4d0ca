# This Argo CD Application installs the chart from your own copy of this repository, together with the policies in its
# `policies` folder. Apply health.yaml too, so that Argo CD can tell whether a policy is healthy.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: gleaner
  namespace: argocd
  annotations:
    # The API server fills in defaults inside a policy's `shards`. A client-side diff would always report those as a
    # difference.
    argocd.argoproj.io/compare-options: ServerSideDiff=true
spec:
  project: default
  destination: {server: https://kubernetes.default.svc, namespace: gleaner}
  sources:
    - repoURL: https://git.example.com/platform/gleaner
      targetRevision: main
      path: charts/gleaner
      helm:
        valuesObject:
          image: {repository: images.example.com/gleaner}
          agent:
            paths: [{path: /mnt/ssd, trim: true}]
    - repoURL: https://git.example.com/platform/gleaner
      targetRevision: main
      path: policies
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
    managedNamespaceMetadata:
      # The agent mounts host paths, which only the privileged Pod Security level allows.
      labels: {pod-security.kubernetes.io/enforce: privileged}
