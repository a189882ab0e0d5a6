# One backup of the cluster "demo" onto the claim of backup.yaml. It needs a running group, and no agreement group.
apiVersion: batch/v1
kind: Job
metadata: {name: rescue}
spec:
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      volumes:
        - {name: admin, secret: {secretName: demo-admin, defaultMode: 0440}}
        - {name: backups, persistentVolumeClaim: {claimName: backups}}
      containers:
        - name: spider
          image: localhost/spider:0.1.0
          command: [spider, backup, --config, /etc/spider/client.toml, /backups]
          volumeMounts: [{name: admin, mountPath: /etc/spider}, {name: backups, mountPath: /backups}]
          resources: {requests: {cpu: 100m, memory: 64Mi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
