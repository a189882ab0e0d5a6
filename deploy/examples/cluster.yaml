# A home region: four agreement replicas and one execution group.
apiVersion: spider-bft.dev/v1alpha1
kind: SpiderCluster
metadata: {name: demo}
spec: {region: virginia}
---
apiVersion: spider-bft.dev/v1alpha1
kind: ExecutionGroup
metadata: {name: virginia}
spec: {cluster: demo, replicas: 3}
