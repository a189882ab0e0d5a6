{{/* The settings of "Every replica", with one group's own on top. */}}
{{- define "region.replicaSettings" -}}
{{- $shared := pick .values "storage" "zones" "strictPlacement" "image" "imagePullPolicy" "imagePullSecrets" "logFormat" "resources" "nodeSelector" "tolerations" "affinity" "priorityClassName" "podLabels" "podAnnotations" }}
{{- mergeOverwrite (deepCopy $shared) .own | toJson }}
{{- end }}

{{- define "region.resource" -}}
---
apiVersion: spider-bft.dev/v1alpha1
kind: {{ .kind }}
metadata:
  name: {{ quote .name }}
  namespace: {{ quote .release.Namespace }}
  labels:
    app.kubernetes.io/instance: {{ quote .release.Name }}
spec:
  {{- toYaml .spec | nindent 2 }}
{{ end }}
