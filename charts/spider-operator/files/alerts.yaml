# Prometheus alert rules for Spider. docs/monitoring.md says what to do about each.
groups:
  - name: spider
    rules:
      # Rules that blame one replica or group wait for two agreement replicas, since one may be at fault itself.
      - alert: SpiderReplicaDown
        expr: count by (spider_cluster, peer) (spider_peer_linked == 0) >= 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.peer }} is down or cut off.
          description: Its group tolerates one fault fewer. `spider status` shows why it cannot be reached.
      - alert: SpiderGroupLagging
        expr: |
          count by (spider_cluster, group) (
            max by (spider_cluster, spider_replica, group) (spider_group_lag_batches)
              > on (spider_cluster, spider_replica) group_left ()
            max by (spider_cluster, spider_replica) (spider_seq - spider_seq offset 30s >= 0)
          ) >= 2
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.group }} is more than 30 seconds behind.
          description: Its weak reads are stale. Check its replicas and its link to the home region.
      # A counter's first sample is no increase, so new series count too.
      - alert: SpiderReplicaLying
        expr: |
          sum by (spider_cluster, peer, reason) (
            increase(spider_offences_total{lie="true"}[1h]) > 0
              or (spider_offences_total{lie="true"} unless spider_offences_total offset 1h)
          )
          or sum by (peer, reason) (
            increase(spider_gateway_offences_total{lie="true"}[1h]) > 0
              or (spider_gateway_offences_total{lie="true"} unless spider_gateway_offences_total offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: "Replica {{ $labels.peer }} was caught lying: {{ $labels.reason }}."
          description: No correct replica sends such a message. Treat it, or its only accuser, as broken into.
      - alert: SpiderOrderingStalled
        expr: |
          max by (spider_cluster) (changes(spider_seq[1m]) and spider_view offset 1m and spider_view) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The agreement group orders nothing.
          description: Writes and strong reads fail. Weak reads still work.
      - alert: SpiderHistoryFull
        expr: count by (spider_cluster) (spider_history_full == 1) >= 2
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The commit history is full, so writes wait.
          description: Too many groups are behind. Bring them back, or remove them with `spider group remove`.
      - alert: SpiderVotesLost
        expr: count by (spider_cluster) (spider_rejoining == 1) > max by (spider_cluster) (spider_faults_tolerated)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: More than f agreement replicas have no record of their votes.
          description: Waiting will not help. `spider status` names the commands that save and restore the data.
      - alert: SpiderGroupsDisagree
        expr: |
          count by (spider_cluster, group, other) (spider_group_disputed == 1)
            > on (spider_cluster) group_left () max by (spider_cluster) (spider_faults_tolerated)
        labels: {severity: critical}
        annotations:
          summary: Groups {{ $labels.group }} and {{ $labels.other }} have proved different states.
          description: More than f replicas of one are faulty. Find out which, and remove it with `spider group remove`.
      - alert: SpiderEraForked
        expr: spider_era_forked == 1
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.spider_replica }} has seen two ends of one era.'
          description: A quorum of that era's keys is in wrong hands. Give every client a config of the newest era.
      - alert: SpiderClockSkewed
        expr: spider_clock_skew_seconds and abs(spider_clock_skew_seconds) > spider_clock_bound_seconds
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The clock of {{ $labels.spider_replica }} is off its group's by {{ $value | humanizeDuration }}.
          description: Set it, and run NTP. At level 1, skew can stop writes.
      - alert: SpiderRestoreUnfinished
        expr: count by (spider_cluster) (spider_restoring == 1) >= 2
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: A restore has kept clients out for an hour.
          description: If it has stopped, run `spider restore` again.
      - alert: SpiderLeaderUnstable
        expr: count by (spider_cluster) (increase(spider_view_changes_total[10m]) > 5) >= 2
        labels: {severity: warning}
        annotations:
          summary: The leader keeps changing.
          description: Check the agreement replicas' disks, CPU and links.
      - alert: SpiderReplicaNotReady
        expr: spider_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.spider_replica }} runs, but has not caught up.
          description: Its /readyz and `spider status` give the reason.
      - alert: SpiderStorageFailing
        expr: increase(spider_disk_failures_total[10m]) > 0 or increase(spider_damage_found_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The disk of {{ $labels.spider_replica }} is full, failing or damaged.
          description: The replica stopped voting. It resumes, or rebuilds from its peers, once the disk works.
      - alert: SpiderChunksDamaged
        expr: increase(spider_damaged_chunks_total[1h]) > 0 or spider_damaged_chunks_total > spider_repaired_chunks_total
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.spider_replica }} found damaged chunks on its disk."
          description: It fetches them again from its peers. Check the disk.
      - alert: SpiderReplicaDiverged
        expr: increase(spider_divergences_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: The state of {{ $labels.spider_replica }} differed from its group's.
          description: It repairs itself. The cause is faulty hardware, tampering, or a bug.
      - alert: SpiderSyncSlow
        expr: histogram_quantile(0.99, rate(spider_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Syncs on {{ $labels.spider_replica }} take over 100 ms.
          description: Every write waits for syncs. Give the replica a faster disk, or one of its own.
      - alert: SpiderQuotaNearlyUsed
        expr: max by (spider_cluster) (spider_application_db_bytes / spider_application_quota_bytes) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The store has used {{ $value | humanizePercentage }} of its quota.
          description: Writes are refused at the quota. Delete keys with `spider del`, and run `spider compact`.
      - alert: SpiderQuotaExceeded
        expr: max by (spider_cluster) (spider_application_quota_alarm) == 1
        labels: {severity: critical}
        annotations:
          summary: The store is at its quota, and refuses writes.
          description: Delete keys with `spider del`, and run `spider compact`.
      - alert: SpiderGatewayErrors
        expr: |
          sum without (method, code) (rate(spider_gateway_requests_total{code=~"Unavailable|DeadlineExceeded"}[5m]))
            / sum without (method, code) (rate(spider_gateway_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The gateway at {{ $labels.instance }} fails {{ $value | humanizePercentage }} of its calls.
          description: It cannot reach a group, or the group cannot reach the home region.
      - alert: SpiderResourceNotReady
        expr: spider_operator_resource_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.resource_namespace }}/{{ $labels.name }} is not Ready."
          description: Its conditions, in `kubectl describe`, say why.
      - alert: SpiderTargetDown
        expr: up{job=~".*spider.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }}.
          description: The process is down, or the other alerts are blind to it.
