# A client of the cluster "demo", and a pod to try it from:
#   kubectl exec app -- spider put greeting hello
#   kubectl exec app -- spider get greeting
apiVersion: spider-bft.dev/v1alpha1
kind: SpiderClient
metadata: {name: app}
spec: {cluster: demo, access: [{prefix: "", rights: ReadWrite}]}
---
apiVersion: v1
kind: Pod
metadata: {name: app}
spec:
  automountServiceAccountToken: false
  securityContext: {runAsNonRoot: true, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
  volumes: [{name: spider, secret: {secretName: app, defaultMode: 0440}}]
  containers:
    - name: spider
      image: localhost/spider:0.1.0
      # The image has no shell to sleep in, so a gateway keeps the pod running.
      command: [spider, gateway, --http, "0.0.0.0:7401"]
      env: [{name: SPIDER_CONFIG, value: /etc/spider/client.toml}]
      volumeMounts: [{name: spider, mountPath: /etc/spider}]
      readinessProbe: {httpGet: {path: "/readyz?exclude=cluster", port: 7401}, periodSeconds: 2, timeoutSeconds: 3}
      resources: {requests: {cpu: 100m, memory: 64Mi}}
      securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
