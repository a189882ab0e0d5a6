# The group of cluster.yaml, with a backup every night. The last seven are kept.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: backups}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: spider-bft.dev/v1alpha1
kind: ExecutionGroup
metadata: {name: virginia}
spec:
  cluster: demo
  backup: {schedule: "0 3 * * *", claimName: backups, keep: 7}
