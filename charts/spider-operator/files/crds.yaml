# Generated from operator/src/api by deploy/generate.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: spiderclusters.spider-bft.dev
spec:
  group: spider-bft.dev
  names:
    categories:
    - spider
    kind: SpiderCluster
    plural: spiderclusters
    shortNames:
    - spc
    singular: spidercluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.region
      name: Region
      type: string
    - jsonPath: .status.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Up
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          In the home region, the agreement group and the genesis. In any other, with
          spec.join, the way to reach them.
        properties:
          spec:
            description: "`region`, `faults`, `mode`, `quota` and `storage.className` are fixed once it is created."
            properties:
              affinity:
                description: As in a pod. Replicas are spread over zones without it.
                properties:
                  nodeAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            preference:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - preference
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        properties:
                          nodeSelectorTerms:
                            items:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            type: array
                        required:
                        - nodeSelectorTerms
                        type: object
                    type: object
                  podAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                  podAntiAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                type: object
              backup:
                description: Scheduled backups, in mode `Spider0E`.
                properties:
                  claimName:
                    description: >-
                      The PersistentVolumeClaim that holds the backups, and nothing else. You create
                      it, and it is never deleted.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  keep:
                    default: 7
                    description: How many backups to keep.
                    format: int32
                    maximum: 10000.0
                    minimum: 1.0
                    type: integer
                  schedule:
                    description: "When to back up, as in a CronJob: `0 3 * * *` or `@hourly`."
                    maxLength: 128
                    pattern: ^(@[a-z]+( \S+)?|\S+( +\S+){4})$
                    type: string
                required:
                - claimName
                - schedule
                type: object
              expose:
                description: >-
                  Makes this region's replicas, agreement and execution alike, reachable from
                  other regions.
                properties:
                  address:
                    description: >-
                      The `host:port` that other regions dial, in place of the one discovered.
                      `{replica}` stands for the Service's name.
                    maxLength: 200
                    pattern: ^([-A-Za-z0-9.]|\{replica\}|\[[0-9A-Fa-f:.]+\])+:[1-9][0-9]{0,4}$
                    type: string
                  addresses:
                    additionalProperties:
                      maxLength: 200
                      pattern: ^([-A-Za-z0-9.]|\{replica\}|\[[0-9A-Fa-f:.]+\])+:[1-9][0-9]{0,4}$
                      type: string
                    description: >-
                      A `host:port` for single replicas, by the name of their Service. It takes
                      precedence over `address`.
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: >-
                      Annotations for each Service. `{replica}` in a value stands for the Service's
                      name.
                    type: object
                  type:
                    description: >-
                      The type of each replica's Service. With `NodePort`, the address is that of the
                      replica's own node. With `ClusterIP`, you route TCP to port 7400 of the Service
                      and give the address.
                    enum:
                    - LoadBalancer
                    - NodePort
                    - ClusterIP
                    type: string
                required:
                - type
                type: object
                x-kubernetes-validations:
                - message: type ClusterIP needs address or addresses; or use LoadBalancer or NodePort
                  rule: self.type != 'ClusterIP' || has(self.address) || has(self.addresses)
              faults:
                default: 1
                description: >-
                  How many faulty agreement replicas to tolerate, f. The group has 3f+1 replicas.
                  It cannot change.
                format: int32
                maximum: 10.0
                minimum: 1.0
                type: integer
                x-kubernetes-validations:
                - message: faults cannot change; restore a backup into a new SpiderCluster
                  rule: self == oldSelf
              image:
                description: >-
                  The replicas' image. A group takes its cluster's by default, and a cluster the
                  operator's own.
                minLength: 1
                pattern: ^\S+$
                type: string
              imagePullPolicy:
                description: When to pull the image. A group takes its cluster's by default.
                enum:
                - Always
                - IfNotPresent
                - Never
                type: string
              imagePullSecrets:
                description: Secrets for pulling the image. A group takes its cluster's by default.
                items:
                  properties:
                    name:
                      description: A Secret in this namespace.
                      type: string
                  required:
                  - name
                  type: object
                type: array
              join:
                description: Joins a cluster whose home is another region. No agreement replicas run here.
                properties:
                  secretName:
                    description: A copy of the Secret that the home region issued for this one.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secretName
                type: object
              joinRegions:
                description: >-
                  The regions that may join. Each gets a Secret `CLUSTER-join-REGION`, and
                  removing one revokes its key.
                items:
                  maxLength: 32
                  pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                  type: string
                maxItems: 63
                type: array
                x-kubernetes-list-type: set
              logFormat:
                description: How the replicas write their logs. Unset means `Text`.
                enum:
                - Text
                - Json
                type: string
              mode:
                default: Spider
                description: "With `Spider0E` the agreement group holds the data itself, and there are no execution groups: the smallest deployment. It cannot change."
                enum:
                - Spider
                - Spider0E
                type: string
                x-kubernetes-validations:
                - message: mode cannot change; restore a backup into a new SpiderCluster
                  rule: self == oldSelf
              nodeSelector:
                additionalProperties:
                  type: string
                description: Labels that a replica's node must have.
                type: object
              paused:
                default: false
                description: >-
                  Stops the operator from changing this cluster, its groups and its clients. What
                  runs keeps running.
                type: boolean
              podAnnotations:
                additionalProperties:
                  type: string
                description: More annotations for the replicas' pods.
                type: object
              podLabels:
                additionalProperties:
                  type: string
                description: More labels for the replicas' pods. The operator's own take precedence.
                type: object
              priorityClassName:
                description: As in a pod.
                type: string
              quota:
                default: 2Gi
                description: >-
                  Writes are refused once keys, values and history take this much. It cannot
                  change.
                pattern: ^[1-9][0-9]{0,5}(Mi|Gi|Ti)$
                type: string
                x-kubernetes-validations:
                - message: quota cannot change; restore a backup into a new SpiderCluster
                  rule: self == oldSelf
              region:
                description: >-
                  This region's name. Clients prefer the groups of their own region. It cannot
                  change.
                maxLength: 32
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
                x-kubernetes-validations:
                - message: region cannot change
                  rule: self == oldSelf
              resources:
                description: >-
                  Each replica's compute resources. Unset, it requests 100m of CPU and 256Mi of
                  memory.
                properties:
                  limits:
                    additionalProperties:
                      pattern: ^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE])?$
                      x-kubernetes-int-or-string: true
                    default: {}
                    description: What a replica may not exceed.
                    type: object
                  requests:
                    additionalProperties:
                      pattern: ^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE])?$
                      x-kubernetes-int-or-string: true
                    default: {}
                    description: What the scheduler reserves.
                    type: object
                type: object
              restoreFrom:
                description: >-
                  Starts a new cluster from a backup. No client is registered until the restore
                  has ended.
                properties:
                  bumpRevision:
                    description: >-
                      Adds this to the revision and compacts, so that clients that saw later
                      revisions in the old cluster list again. Set it above the number of writes that can be
                      missing, whenever clients outlive the old cluster.
                    format: int64
                    maximum: 1000000000000.0
                    minimum: 0.0
                    type: integer
                  claimName:
                    description: The PersistentVolumeClaim that holds the backup.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  path:
                    description: >-
                      A file or folder on that volume. Of a folder, the newest backup is taken. Unset
                      means the top folder.
                    maxLength: 1024
                    type: string
                required:
                - claimName
                type: object
              storage:
                default:
                  retention: Retain
                  size: 10Gi
                description: The agreement replicas' volumes. The class cannot change.
                properties:
                  className:
                    description: The storage class. Unset means the default one.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  retention:
                    default: Retain
                    description: What becomes of the volumes and keys when this resource is deleted.
                    enum:
                    - Retain
                    - Delete
                    type: string
                  size:
                    default: 10Gi
                    description: >-
                      The size of each replica's volume, in `Mi`, `Gi` or `Ti`. Raising it grows the
                      volumes, if their class allows.
                    pattern: ^[1-9][0-9]{0,5}(Mi|Gi|Ti)$
                    type: string
                type: object
              strictPlacement:
                default: false
                description: "Leaves replicas unscheduled unless there are enough zones to survive the loss of one: four for the agreement group, three for an execution group."
                type: boolean
              tolerations:
                description: As in a pod.
                items:
                  properties:
                    effect:
                      type: string
                    key:
                      type: string
                    operator:
                      type: string
                    tolerationSeconds:
                      format: int64
                      type: integer
                    value:
                      type: string
                  type: object
                type: array
              z:
                description: >-
                  How many execution groups may fall behind without holding up the others. Unset,
                  one may.
                format: int32
                maximum: 63.0
                minimum: 0.0
                type: integer
              zones:
                description: >-
                  Pins replica `i` to zone `i` of this list, which repeats if it is short. Unset,
                  replicas spread evenly over the zones that there are.
                items:
                  maxLength: 63
                  pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                  type: string
                maxItems: 31
                type: array
            required:
            - region
            type: object
            x-kubernetes-validations:
            - message: join cannot be added or removed; create another SpiderCluster
              rule: has(self.join) == has(oldSelf.join)
            - message: >-
                joinRegions, z, restoreFrom and mode belong to the home region; leave them out
                beside join
              rule: "!has(self.join) || !(has(self.joinRegions) || has(self.z) || has(self.restoreFrom) || self.mode == 'Spider0E')"
            - message: joinRegions lists the other regions, not this one
              rule: "!has(self.joinRegions) || !(self.region in self.joinRegions)"
            - message: >-
                other regions need addresses to join by; set expose.type to LoadBalancer or
                NodePort
              rule: "!has(self.joinRegions) || size(self.joinRegions) == 0 || has(self.expose)"
            - message: >-
                joinRegions and z need mode Spider; backup needs mode Spider0E, and otherwise
                belongs to an ExecutionGroup
              rule: "self.mode == 'Spider0E' ? !has(self.joinRegions) && !has(self.z) : !has(self.backup)"
            - message: the agreement group's storage.className cannot change
              rule: "has(self.storage.className) ? has(oldSelf.storage.className) && self.storage.className == oldSelf.storage.className : !has(oldSelf.storage.className)"
          status:
            default:
              observedGeneration: -1
            properties:
              clusterId:
                description: The hash of the genesis.
                type: string
              conditions:
                description: "`Ready`, and the details behind it."
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              groups:
                description: Every region's execution groups, as the registry holds them.
                items:
                  properties:
                    active:
                      description: False while it is joining.
                      type: boolean
                    incarnation:
                      description: Which of its incarnations this is.
                      format: int64
                      type: integer
                    name:
                      description: The group's name.
                      type: string
                    region:
                      description: Where it runs.
                      type: string
                    replicas:
                      description: Its size.
                      format: int32
                      type: integer
                  required:
                  - active
                  - incarnation
                  - name
                  - region
                  - replicas
                  type: object
                type: array
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              readyReplicas:
                description: The agreement replicas that have caught up. Only the home region reports it.
                format: int32
                type: integer
              replicas:
                description: The size of the agreement group.
                format: int32
                type: integer
            type: object
        required:
        - spec
        title: SpiderCluster
        type: object
        x-kubernetes-validations:
        - message: >-
            the name must have at most 32 lower-case letters, digits and hyphens, and start
            with a letter
          rule: >-
            size(self.metadata.name) <= 32 &&
            self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: executiongroups.spider-bft.dev
spec:
  group: spider-bft.dev
  names:
    categories:
    - spider
    kind: ExecutionGroup
    plural: executiongroups
    shortNames:
    - eg
    singular: executiongroup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .spec.replicas
      name: Desired
      type: integer
    - jsonPath: .status.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Up
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A group of replicas that holds the data and serves this region's clients.
        properties:
          spec:
            description: >-
              A change to `replicas`, `channel`, `zones`, `storage.className` or
              `keyGeneration` moves the group to a new incarnation, with new keys and volumes.
            properties:
              affinity:
                description: As in a pod. Replicas are spread over zones without it.
                properties:
                  nodeAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            preference:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - preference
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        properties:
                          nodeSelectorTerms:
                            items:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            type: array
                        required:
                        - nodeSelectorTerms
                        type: object
                    type: object
                  podAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                  podAntiAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                type: object
              backup:
                description: Scheduled backups, taken in this region.
                properties:
                  claimName:
                    description: >-
                      The PersistentVolumeClaim that holds the backups, and nothing else. You create
                      it, and it is never deleted.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  keep:
                    default: 7
                    description: How many backups to keep.
                    format: int32
                    maximum: 10000.0
                    minimum: 1.0
                    type: integer
                  schedule:
                    description: "When to back up, as in a CronJob: `0 3 * * *` or `@hourly`."
                    maxLength: 128
                    pattern: ^(@[a-z]+( \S+)?|\S+( +\S+){4})$
                    type: string
                required:
                - claimName
                - schedule
                type: object
              channel:
                default: ReceiverCollected
                description: >-
                  The channels to the agreement group. `SenderCollected` sends fewer wide-area
                  bytes and takes more CPU.
                enum:
                - ReceiverCollected
                - SenderCollected
                type: string
              cluster:
                description: The SpiderCluster in this namespace. It cannot change.
                maxLength: 32
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
                x-kubernetes-validations:
                - message: cluster cannot change
                  rule: self == oldSelf
              image:
                description: >-
                  The replicas' image. A group takes its cluster's by default, and a cluster the
                  operator's own.
                minLength: 1
                pattern: ^\S+$
                type: string
              imagePullPolicy:
                description: When to pull the image. A group takes its cluster's by default.
                enum:
                - Always
                - IfNotPresent
                - Never
                type: string
              imagePullSecrets:
                description: Secrets for pulling the image. A group takes its cluster's by default.
                items:
                  properties:
                    name:
                      description: A Secret in this namespace.
                      type: string
                  required:
                  - name
                  type: object
                type: array
              keyGeneration:
                default: 0
                description: Change it to replace the group's keys.
                format: int32
                minimum: 0.0
                type: integer
              logFormat:
                description: How the replicas write their logs. Unset means `Text`.
                enum:
                - Text
                - Json
                type: string
              nodeSelector:
                additionalProperties:
                  type: string
                description: Labels that a replica's node must have.
                type: object
              paused:
                default: false
                description: Stops the operator from changing this group. What runs keeps running.
                type: boolean
              podAnnotations:
                additionalProperties:
                  type: string
                description: More annotations for the replicas' pods.
                type: object
              podLabels:
                additionalProperties:
                  type: string
                description: More labels for the replicas' pods. The operator's own take precedence.
                type: object
              priorityClassName:
                description: As in a pod.
                type: string
              replicas:
                default: 3
                description: "2f+1 replicas tolerate f faulty ones: 3, 5, 7 and so on, up to 21."
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: "an execution group has 2f+1 replicas: 3, 5, 7 and so on, up to 21"
                  rule: self >= 3 && self <= 21 && self % 2 == 1
              resources:
                description: >-
                  Each replica's compute resources. Unset, it requests 100m of CPU and 256Mi of
                  memory.
                properties:
                  limits:
                    additionalProperties:
                      pattern: ^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE])?$
                      x-kubernetes-int-or-string: true
                    default: {}
                    description: What a replica may not exceed.
                    type: object
                  requests:
                    additionalProperties:
                      pattern: ^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE])?$
                      x-kubernetes-int-or-string: true
                    default: {}
                    description: What the scheduler reserves.
                    type: object
                type: object
              storage:
                default:
                  retention: Retain
                  size: 10Gi
                description: The replicas' volumes.
                properties:
                  className:
                    description: The storage class. Unset means the default one.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  retention:
                    default: Retain
                    description: What becomes of the volumes and keys when this resource is deleted.
                    enum:
                    - Retain
                    - Delete
                    type: string
                  size:
                    default: 10Gi
                    description: >-
                      The size of each replica's volume, in `Mi`, `Gi` or `Ti`. Raising it grows the
                      volumes, if their class allows.
                    pattern: ^[1-9][0-9]{0,5}(Mi|Gi|Ti)$
                    type: string
                type: object
              strictPlacement:
                default: false
                description: "Leaves replicas unscheduled unless there are enough zones to survive the loss of one: four for the agreement group, three for an execution group."
                type: boolean
              tolerations:
                description: As in a pod.
                items:
                  properties:
                    effect:
                      type: string
                    key:
                      type: string
                    operator:
                      type: string
                    tolerationSeconds:
                      format: int64
                      type: integer
                    value:
                      type: string
                  type: object
                type: array
              zones:
                description: >-
                  Pins replica `i` to zone `i` of this list, which repeats if it is short. Unset,
                  replicas spread evenly over the zones that there are.
                items:
                  maxLength: 63
                  pattern: ^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$
                  type: string
                maxItems: 31
                type: array
            required:
            - cluster
            type: object
          status:
            default:
              observedGeneration: -1
            properties:
              conditions:
                description: "`Ready`, and the details behind it."
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              incarnation:
                description: The incarnation that serves.
                format: int64
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              readyReplicas:
                description: Its replicas that have caught up.
                format: int32
                type: integer
              replicas:
                description: Its size.
                format: int32
                type: integer
              selector:
                description: Selects the group's pods.
                type: string
            type: object
        required:
        - spec
        title: ExecutionGroup
        type: object
        x-kubernetes-validations:
        - message: >-
            the name must have at most 32 lower-case letters, digits and hyphens, and start
            with a letter
          rule: >-
            size(self.metadata.name) <= 32 &&
            self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
        - message: the name agreement belongs to the agreement group; choose another
          rule: self.metadata.name != 'agreement'
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: spiderclients.spider-bft.dev
spec:
  group: spider-bft.dev
  names:
    categories:
    - spider
    kind: SpiderClient
    plural: spiderclients
    shortNames:
    - spcl
    singular: spiderclient
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.secretName
      name: Secret
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A client identity with rights. It yields a Secret whose client.toml is all that
          a client or gateway needs.
        properties:
          spec:
            description: Deleting the resource revokes its key.
            properties:
              access:
                description: The keys that the client may use. A change applies to running clients.
                items:
                  properties:
                    prefix:
                      description: Covers every key that starts with it. The empty prefix covers all keys.
                      maxLength: 256
                      type: string
                    rights:
                      description: What the client may do there.
                      enum:
                      - ReadOnly
                      - ReadWrite
                      type: string
                  required:
                  - prefix
                  - rights
                  type: object
                maxItems: 64
                minItems: 1
                type: array
              cluster:
                description: The SpiderCluster in this namespace. It cannot change.
                maxLength: 32
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
                x-kubernetes-validations:
                - message: cluster cannot change
                  rule: self == oldSelf
              secretName:
                description: The name of the Secret. Unset means this resource's name.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
            required:
            - access
            - cluster
            type: object
          status:
            default:
              observedGeneration: -1
            properties:
              conditions:
                description: "`Ready`, and the details behind it."
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              publicKey:
                description: Its public key.
                type: string
              registeredAs:
                description: "The client's name in the registry: `region/namespace/name`."
                type: string
              secretName:
                description: The Secret that holds its `client.toml`.
                type: string
            type: object
        required:
        - spec
        title: SpiderClient
        type: object
    served: true
    storage: true
    subresources:
      status: {}
