# The release names the SpiderCluster, and the region names the ExecutionGroup.
# What is commented out takes the resources' own default; docs/resources.md describes each field.
region: home

# --- The home region ---
# faults: 1              # the agreement group has 3f+1 replicas
# mode: Spider0E         # no execution group: the agreement group holds the data
# quota: 2Gi
# z: 1
# joinRegions: [tokyo]   # each gets a Secret RELEASE-join-REGION
# restoreFrom: {claimName: backups, bumpRevision: 1000000000}

# --- Any other region ---
# join: {secretName: demo-join-tokyo}

# expose: {type: LoadBalancer}   # or NodePort; the home region needs it for others to join
# paused: true

# --- The execution group ---
# replicas: 3            # leave it unset to use kubectl scale
# channel: SenderCollected
# keyGeneration: 1
# backup: {schedule: "0 3 * * *", claimName: backups, keep: 7}

# --- Every replica ---
# storage: {className: fast, size: 10Gi, retention: Retain}
# zones: [a, b, c, d]
# strictPlacement: true
# image: example.com/spider:0.1.0
# logFormat: Json
# and imagePullPolicy, imagePullSecrets, resources, nodeSelector, tolerations, affinity, priorityClassName, podLabels
# and podAnnotations.

# Any of "Every replica", for one group alone.
agreement: {}
group: {}

# SpiderClients by name, such as {app: {access: [{prefix: app/, rights: ReadWrite}]}}.
clients: {}

networkPolicy:
  # Lets only this namespace, the operator and the listed peers reach the replicas.
  enabled: false
  # Clients in other namespaces, and other regions. With `expose`, leaving it unset admits everyone.
  # from: [{ipBlock: {cidr: 10.0.0.0/8}}]
  # Who may scrape the metrics.
  metricsFrom: []
