{{- /*
The CRDs are templates, because Helm never upgrades what is in a chart's crds/ folder. The two files that are read
here are symbolic links to the generated CRDs in the repository's crds/ folder.
*/}}
{{- if .Values.crds.install }}
{{- $keep := "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n    argocd.argoproj.io/sync-options: Delete=false\n" }}
{{- range list "gcpolicies" "cacheshards" }}
{{ $.Files.Get (printf "files/%s.yaml" .) | replace "\nmetadata:\n" $keep }}
{{- end }}
{{- end }}
