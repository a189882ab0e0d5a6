# Another region, in another Kubernetes cluster. The home SpiderCluster needs
#   joinRegions: [tokyo]
#   expose: {type: LoadBalancer}
# and its Secret demo-join-tokyo must be copied here.
apiVersion: spider-bft.dev/v1alpha1
kind: SpiderCluster
metadata: {name: demo}
spec: {region: tokyo, join: {secretName: demo-join-tokyo}}
---
apiVersion: spider-bft.dev/v1alpha1
kind: ExecutionGroup
metadata: {name: tokyo}
spec: {cluster: demo}
