# Run with: promtool test rules deploy/monitoring/alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 15s
tests:
  - name: a distant group under load, one replica's word and an old lie raise nothing
    interval: 15s
    input_series:
      - {series: 'spider_seq{spider_replica="a"}', values: 0+15000x300}
      - {series: 'spider_seq{spider_replica="b"}', values: 0+15000x300}
      - {series: 'spider_view{spider_replica="a"}', values: 0x300}
      - {series: 'spider_group_lag_batches{spider_replica="a", group="tokyo"}', values: 900x300}
      - {series: 'spider_group_lag_batches{spider_replica="b", group="tokyo"}', values: 0+15000x300}
      - {series: 'spider_peer_linked{spider_replica="a", peer="tokyo-0"}', values: 1x300}
      - {series: 'spider_peer_linked{spider_replica="b", peer="tokyo-0"}', values: 0x300}
      - {series: 'spider_faults_tolerated{spider_replica="a"}', values: 1x300}
      - {series: 'spider_group_disputed{spider_replica="b", group="tokyo", other="virginia"}', values: 1x300}
      - {series: 'spider_rejoining{spider_replica="b"}', values: 1x300}
      - {series: 'spider_clock_skew_seconds{spider_replica="a"}', values: -0.9x300}
      - {series: 'spider_clock_bound_seconds{spider_replica="a"}', values: 1x300}
      - {series: 'spider_offences_total{peer="tokyo-1", lie="true"}', values: 1x300}
      - {series: 'spider_offences_total{peer="tokyo-2", lie="false"}', values: 1+1x300}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 70m, exp_samples: []}
  - name: a dead replica, a silent group and a first lie are named
    interval: 15s
    input_series:
      - {series: 'spider_seq{spider_replica="a"}', values: 0+15x20}
      - {series: 'spider_seq{spider_replica="b"}', values: 0+15x20}
      - {series: 'spider_group_lag_batches{spider_replica="a", group="tokyo"}', values: 0+15x20}
      - {series: 'spider_group_lag_batches{spider_replica="b", group="tokyo"}', values: 0+15x20}
      - {series: 'spider_peer_linked{spider_replica="a", peer="tokyo-0"}', values: 0x20}
      - {series: 'spider_peer_linked{spider_replica="b", peer="tokyo-0"}', values: 0x20}
      - {series: 'spider_gateway_offences_total{peer="virginia-1", lie="true"}', values: _x4 1x15}
    promql_expr_test:
      - expr: count by (alertname, peer, group) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="SpiderReplicaDown", peer="tokyo-0"}', value: 1}
          - {labels: '{alertname="SpiderGroupLagging", group="tokyo"}', value: 1}
          - {labels: '{alertname="SpiderReplicaLying", peer="virginia-1"}', value: 1}
  - name: a wrong clock is named with its skew, and a dispute with both groups
    interval: 15s
    input_series:
      - {series: 'spider_clock_skew_seconds{spider_replica="a"}', values: -90x20}
      - {series: 'spider_clock_bound_seconds{spider_replica="a"}', values: 1x20}
      - {series: 'spider_faults_tolerated{spider_replica="a"}', values: 1x20}
      - {series: 'spider_group_disputed{spider_replica="a", group="tokyo", other="virginia"}', values: 1x20}
      - {series: 'spider_group_disputed{spider_replica="b", group="tokyo", other="virginia"}', values: 1x20}
    alert_rule_test:
      - alertname: SpiderClockSkewed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, spider_replica: a}
            exp_annotations:
              summary: The clock of a is off its group's by -1m 30s.
              description: Set it, and run NTP. At level 1, skew can stop writes.
      - alertname: SpiderGroupsDisagree
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, group: tokyo, other: virginia}
            exp_annotations:
              summary: Groups tokyo and virginia have proved different states.
              description: More than f replicas of one are faulty. Find out which, and remove it with `spider group remove`.
  - name: one replica's word on a fork is enough
    interval: 15s
    input_series:
      - {series: 'spider_era_forked{spider_replica="a"}', values: 0x8}
      - {series: 'spider_era_forked{spider_replica="b"}', values: 1x8}
    promql_expr_test:
      - expr: count by (alertname, spider_replica) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{labels: '{alertname="SpiderEraForked", spider_replica="b"}', value: 1}]
  - name: a restore is given an hour
    interval: 15s
    input_series:
      - {series: 'spider_restoring{spider_replica="a"}', values: 1x300}
      - {series: 'spider_restoring{spider_replica="b"}', values: 1x300}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 59m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{labels: '{alertname="SpiderRestoreUnfinished"}', value: 1}]
  - name: every other alert can fire
    interval: 15s
    input_series:
      - {series: spider_seq, values: 7x80}
      - {series: spider_view, values: 7x80}
      - {series: 'spider_history_full{spider_replica="a"}', values: 1x80}
      - {series: 'spider_history_full{spider_replica="b"}', values: 1x80}
      - {series: 'spider_view_changes_total{spider_replica="a"}', values: 0+1x80}
      - {series: 'spider_view_changes_total{spider_replica="b"}', values: 0+1x80}
      - {series: 'spider_rejoining{spider_replica="a"}', values: 1x80}
      - {series: 'spider_rejoining{spider_replica="b"}', values: 1x80}
      - {series: spider_faults_tolerated, values: 1x80}
      - {series: spider_damaged_chunks_total, values: 0 1x79}
      - {series: spider_ready, values: 0x80}
      - {series: spider_disk_failures_total, values: 0+1x80}
      - {series: spider_divergences_total, values: 0 1x79}
      - {series: 'spider_sync_seconds_bucket{le="0.4"}', values: 0+9x80}
      - {series: 'spider_sync_seconds_bucket{le="+Inf"}', values: 0+9x80}
      - {series: spider_application_db_bytes, values: 10x80}
      - {series: spider_application_quota_bytes, values: 10x80}
      - {series: spider_application_quota_alarm, values: 1x80}
      - {series: 'spider_gateway_requests_total{code="Unavailable"}', values: 0+1x80}
      - {series: spider_operator_resource_ready, values: 0x80}
      - {series: 'up{job="spider"}', values: 0x80}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 18m
        exp_samples: [{labels: "{}", value: 14}]
