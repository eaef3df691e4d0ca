# Installs the chart from your own copy of this repository, with your policies beside it.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: gleaner
  namespace: argocd
  annotations:
    # The server fills in defaults within `shards`, which a client-side diff would show for ever.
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
      labels: {pod-security.kubernetes.io/enforce: privileged} # the agent has host paths
