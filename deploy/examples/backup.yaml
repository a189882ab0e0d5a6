# A volume for backups. This gives the group of cluster.yaml one every night, and keeps the last seven:
#   kubectl patch executiongroup virginia --type merge -p 'spec: {backup: {schedule: "0 3 * * *", claimName: backups, keep: 7}}'
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: backups}
spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
