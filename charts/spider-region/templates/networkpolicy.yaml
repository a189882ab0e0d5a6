{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ quote .Release.Name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      spider-bft.dev/cluster: {{ quote .Release.Name }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: spider}]
      from:
        - podSelector: {}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: spider-operator}
    {{- if .Values.networkPolicy.from }}
    - ports: [{port: spider}]
      from: {{ toJson .Values.networkPolicy.from }}
    {{- else if .Values.expose }}
    - ports: [{port: spider}]
    {{- end }}
    {{- with .Values.networkPolicy.metricsFrom }}
    - ports: [{port: http}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}
