# The operator's image. Replicas run it too, unless their spec names another.
image:
  repository: localhost/spider
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Manage only this namespace, with rights only there. Empty means every namespace.
watchNamespace: ""

crds:
  # Turn this off in all but one release per Kubernetes cluster. An uninstall leaves the CRDs in place.
  install: true

# One operator works at a time, and the others stand by.
replicas: 1
logFormat: text # or json

resources:
  requests: {cpu: 100m, memory: 64Mi}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
podLabels: {}
podAnnotations: {}

monitoring:
  # These two need the Prometheus operator's CRDs. They cover the operator and every replica that it manages.
  podMonitor: false
  alerts: false
  # A ConfigMap with the label that Grafana's sidecar looks for.
  dashboard: false
  # Labels for all three, such as the one that your Prometheus selects by.
  labels: {}
