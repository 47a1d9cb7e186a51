# For `promtool test rules`: which alerts fire on which series.
rule_files: [../../deploy/monitoring/alerts.yml]

tests:
  - name: a healthy cluster is quiet, even if one sentinel's view is stale
    interval: 1m
    input_series:
      - {series: 'picket_sentinel_quorum{job="picket",instance="a"}', values: 1x20}
      - {series: 'picket_sentinel_quorum{job="picket",instance="b"}', values: 0x20}
      - {series: 'picket_cluster_slots_served{job="picket",instance="a"}', values: 16384x20}
      - {series: 'picket_cluster_slots_served{job="picket",instance="b"}', values: 0x20}
      - {series: 'picket_cluster_wanted_replicas{job="picket",instance="a"}', values: 1x20}
      - {series: 'picket_shard_in_sync_replicas{job="picket",instance="a",shard="shard-0"}', values: 1x20}
      - {series: 'picket_memory_used_bytes{job="picket",instance="n"}', values: 99x20}
      - {series: 'picket_memory_max_bytes{job="picket",instance="n"}', values: 0x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: every alert can fire
    interval: 1m
    input_series:
      - {series: 'picket_sentinel_quorum{job="picket",instance="a"}', values: 1x20}
      - {series: 'picket_sentinel_quorum{job="picket-other",instance="b"}', values: 0x20}
      - {series: 'picket_cluster_slots_served{job="picket",instance="a"}', values: 8192x20}
      - {series: 'picket_cluster_wanted_replicas{job="picket",instance="a"}', values: 1x20}
      - {series: 'picket_shard_in_sync_replicas{job="picket",instance="a",shard="shard-0"}', values: 0x20}
      - {series: 'picket_shard_slots{job="picket",instance="a",shard="shard-0"}', values: 8192x20}
      - {series: 'picket_sentinels{job="picket",instance="a"}', values: 3x20}
      - {series: 'picket_sentinels_reachable{job="picket",instance="a"}', values: 2x20}
      - {series: 'picket_sentinel_events_total{job="picket",event="+possible-data-loss"}', values: 0x15 1x5}
      - {series: 'picket_sentinel_events_total{job="picket",event="+switch-master"}', values: 0+1x20}
      - {series: 'picket_aof_write_ok{job="picket",instance="n"}', values: 0x20}
      - {series: 'picket_memory_used_bytes{job="picket",instance="n"}', values: 99x20}
      - {series: 'picket_memory_max_bytes{job="picket",instance="n"}', values: 100x20}
      - {series: 'picket_error_replies_total{job="picket",instance="n",code="UNCERTAIN"}', values: _x18 1x2}
      - {series: 'picket_connections_rejected_total{job="picket",instance="n"}', values: 0+1x20}
      - {series: 'up{job="picket",instance="m"}', values: 0x20}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 20m
        exp_samples: [{labels: "{}", value: 11}]
