{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ quote .Release.Name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  podSelector: &replicas
    matchLabels:
      spider-bft.dev/cluster: {{ quote .Release.Name }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: spider}]
      from:
        - podSelector: *replicas
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: spider-operator}
    - ports: [{port: spider}]
      {{- if .Values.networkPolicy.from }}
      from: {{ toJson .Values.networkPolicy.from }}
      {{- else if not .Values.expose }}
      from: [{podSelector: {}}]
      {{- end }}
    {{- with .Values.networkPolicy.metricsFrom }}
    - ports: [{port: http}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}
