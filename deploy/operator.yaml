# Generated from charts/spider-operator by deploy/generate.
---
apiVersion: v1
kind: Namespace
metadata: {name: spider-system}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: "spider-operator"
  namespace: "spider-system"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: "spider-system:spider-operator:manage"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
rules:
  - apiGroups: [spider-bft.dev]
    resources: [spiderclusters, executiongroups, spiderclients]
    verbs: [list, watch, patch]
  - apiGroups: [spider-bft.dev]
    resources: [spiderclusters/status, executiongroups/status, spiderclients/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [configmaps, persistentvolumeclaims, secrets, services]
    verbs: &own [get, list, watch, create, patch, delete]
  - {apiGroups: [apps], resources: [statefulsets], verbs: *own}
  - {apiGroups: [batch], resources: [cronjobs, jobs], verbs: *own}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: *own}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
  # To say why a pod cannot be created.
  - {apiGroups: [""], resources: [events], verbs: [list]}
  # To let go of finalizers in a namespace that is being deleted.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: "spider-system:spider-operator:nodes"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
rules:
  # For their zones, and their addresses under NodePort exposure.
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: "spider-system:spider-operator:manage"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "spider-system:spider-operator:manage"}
subjects:
  - {kind: ServiceAccount, name: "spider-operator", namespace: "spider-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: "spider-system:spider-operator:nodes"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "spider-system:spider-operator:nodes"}
subjects:
  - {kind: ServiceAccount, name: "spider-operator", namespace: "spider-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: "spider-system:spider-operator:lease"
  namespace: "spider-system"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: ["spider-operator"], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: "spider-system:spider-operator:lease"
  namespace: "spider-system"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: "spider-system:spider-operator:lease"}
subjects:
  - {kind: ServiceAccount, name: "spider-operator", namespace: "spider-system"}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: "spider-operator"
  namespace: "spider-system"
  labels:
    app.kubernetes.io/name: spider-operator
    app.kubernetes.io/instance: "spider-operator"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: spider-operator
      app.kubernetes.io/instance: "spider-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: spider-operator
        app.kubernetes.io/name: spider-operator
    spec:
      serviceAccountName: "spider-operator"
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: "localhost/spider:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [spider-operator, run]
          args:
            - "--image=localhost/spider:0.1.0"
            - "--lease=spider-operator"
            - --log-format=text
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports:
            - {name: http, containerPort: 7401}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 3, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 3, periodSeconds: 3}
          resources:
            requests:
              cpu: 100m
              memory: 64Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
