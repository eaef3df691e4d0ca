{{- /* Helm never upgrades a chart's crds/ folder, so they are templates. The files are links to the generated ones. */}}
{{- if .Values.crds.install }}
{{- $keep := "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n    argocd.argoproj.io/sync-options: Delete=false\n" }}
{{- range list "gcpolicies" "cacheshards" }}
{{ $.Files.Get (printf "files/%s.yaml" .) | replace "\nmetadata:\n" $keep }}
{{- end }}
{{- end }}
