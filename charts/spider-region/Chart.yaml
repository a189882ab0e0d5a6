apiVersion: v2
name: spider-region
description: One region of a Spider cluster. It needs the spider-operator chart
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
