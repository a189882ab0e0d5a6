{{- define "operator.rules.manage" -}}
- apiGroups: [spider-bft.dev]
  resources: [spiderclusters, executiongroups, spiderclients]
  verbs: [list, watch, patch]
- apiGroups: [spider-bft.dev]
  resources: [spiderclusters/status, executiongroups/status, spiderclients/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [configmaps, persistentvolumeclaims, secrets, services]
  verbs: &own [get, list, watch, create, patch, delete]
- {apiGroups: [apps], resources: [statefulsets], verbs: *own}
- {apiGroups: [batch], resources: [cronjobs, jobs], verbs: *own}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: *own}
- {apiGroups: [""], resources: [pods], verbs: [list, watch]}
- {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
# To say why a pod cannot be created.
- {apiGroups: [""], resources: [events], verbs: [list]}
# To let go of finalizers in a namespace that is being deleted.
- {apiGroups: [""], resources: [namespaces], verbs: [get]}
{{- end }}

{{- define "operator.rules.nodes" -}}
# For their zones, and their addresses under NodePort exposure.
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
{{- end }}

{{- define "operator.rules.lease" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ quote .Release.Name }}], verbs: [get, patch]}
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "operator.metadata" . | nindent 2 }}
{{- include "operator.grant" (dict "root" . "name" "manage" "namespace" .Values.watchNamespace) }}
{{- include "operator.grant" (dict "root" . "name" "nodes" "namespace" "") }}
{{- include "operator.grant" (dict "root" . "name" "lease" "namespace" .Release.Namespace) }}
