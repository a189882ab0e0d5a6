# An application that speaks etcd's API to 127.0.0.1:2379, where a gateway votes on the replicas' answers for it.
apiVersion: spider-bft.dev/v1alpha1
kind: SpiderClient
metadata: {name: etcd-app}
spec: {cluster: demo, access: [{prefix: "", rights: ReadWrite}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: etcd-app}
spec:
  selector: {matchLabels: {app: etcd-app}}
  template:
    # The operator chart's PodMonitor selects this name.
    metadata: {labels: {app: etcd-app, app.kubernetes.io/name: spider-gateway}}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      volumes: [{name: spider, secret: {secretName: etcd-app, defaultMode: 0440}}]
      initContainers:
        # A native sidecar: it serves before the application starts, and stops after it. Only it sees the key.
        - name: gateway
          restartPolicy: Always
          image: localhost/spider:0.1.0
          command: [spider, gateway, --config, /etc/spider/client.toml, --listen, "127.0.0.1:2379", --http, "0.0.0.0:7401"]
          ports: [{name: http, containerPort: 7401}]
          volumeMounts: [{name: spider, mountPath: /etc/spider}]
          # The pod stays ready while weak reads work. Plain /readyz would take every pod out whenever writes wait.
          startupProbe: {httpGet: {path: "/readyz?exclude=cluster", port: http}, periodSeconds: 1, timeoutSeconds: 3, failureThreshold: 300}
          readinessProbe: {httpGet: {path: "/readyz?exclude=cluster", port: http}, timeoutSeconds: 3}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 3, failureThreshold: 6}
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: &restricted
            {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
      containers:
        # Your application goes here. This one prints every change to the store.
        - name: app
          image: registry.k8s.io/etcd:3.6.4-0
          command: [etcdctl, watch, --prefix, ""]
          env: [{name: ETCDCTL_ENDPOINTS, value: "127.0.0.1:2379"}]
          resources: {requests: {cpu: 100m, memory: 32Mi}}
          securityContext: *restricted
