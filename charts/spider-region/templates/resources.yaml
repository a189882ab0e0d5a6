{{- $alone := eq (.Values.mode | default "Spider") "Spider0E" }}

{{- $cluster := include "region.replicaSettings" (dict "values" .Values "own" .Values.agreement) | fromJson }}
{{- $_ := merge $cluster (pick .Values "region" "faults" "mode" "quota" "z" "joinRegions" "restoreFrom" "join" "expose" "paused") }}
{{- if $alone }}
{{- $_ := merge $cluster (pick .Values "backup") }}
{{- end }}
{{ include "region.resource" (dict "kind" "SpiderCluster" "name" .Release.Name "release" .Release "spec" $cluster) }}

{{- if not $alone }}
{{- $group := include "region.replicaSettings" (dict "values" .Values "own" .Values.group) | fromJson }}
{{- $_ := merge $group (dict "cluster" .Release.Name) (pick .Values "replicas" "channel" "keyGeneration" "backup") }}
{{ include "region.resource" (dict "kind" "ExecutionGroup" "name" .Values.region "release" .Release "spec" $group) }}
{{- end }}

{{- range $name, $client := .Values.clients }}
{{- $spec := merge (dict "cluster" $.Release.Name) $client }}
{{ include "region.resource" (dict "kind" "SpiderClient" "name" $name "release" $.Release "spec" $spec) }}
{{- end }}
