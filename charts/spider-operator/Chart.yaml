apiVersion: v2
name: spider-operator
description: The operator of Spider, a Byzantine-fault-tolerant, geo-replicated key-value store
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
