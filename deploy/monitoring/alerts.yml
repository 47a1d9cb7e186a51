# Prometheus alert rules. They expect one cluster per job, and jobs whose names start with "picket".
groups:
  - name: picket
    rules:
      - alert: PicketSlotsNotServed
        expr: max by (job) (picket_cluster_slots_served and picket_sentinel_quorum == 1) < 16384
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Only {{ $value }} of 16384 slots have a serving master.
          description: Bring back an in-sync copy of the shard that `picket status` shows as down.

      - alert: PicketPossibleDataLoss
        expr: max by (job) (increase(picket_sentinel_events_total{event="+possible-data-loss"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A shard was given a master that may lack acknowledged writes.

      - alert: PicketNoSentinelQuorum
        expr: max by (job) (picket_sentinel_quorum) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The sentinels have no quorum, so a failed node would stop its shard.

      - alert: PicketCannotPersist
        expr: picket_aof_write_ok == 0 or picket_aof_rewrite_ok == 0 or picket_last_save_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk, and may be refusing writes."

      - alert: PicketShardLacksReplicas
        expr: >
          max by (job, shard) (picket_shard_in_sync_replicas and on (job, instance) picket_sentinel_quorum == 1)
          < on (job) group_left max by (job) (picket_cluster_wanted_replicas)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shard }} has only {{ $value }} replicas in sync."

      - alert: PicketSentinelUnreachable
        expr: max by (job) (picket_sentinels_reachable) < max by (job) (picket_sentinels)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Only {{ $value }} sentinels are in touch with each other.

      - alert: PicketServerDown
        expr: up{job=~"picket.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: PicketFrequentFailovers
        expr: max by (job) (increase(picket_sentinel_events_total{event="+switch-master"}[15m])) > 2 * count by (job) (max by (job, shard) (picket_shard_slots))
        labels: {severity: warning}
        annotations:
          summary: Masters have changed more often than a rolling restart explains.

      - alert: PicketMemoryNearlyFull
        expr: picket_memory_used_bytes / (picket_memory_max_bytes > 0) > 0.9 unless rate(picket_evicted_keys_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory, and is not evicting."

      - alert: PicketUncertainWrites
        expr: >
          increase(picket_error_replies_total{code="UNCERTAIN"}[5m]) > 0
          or (picket_error_replies_total{code="UNCERTAIN"} unless picket_error_replies_total offset 5m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} ran writes that it could not confirm."

      - alert: PicketRefusingConnections
        expr: increase(picket_connections_rejected_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has reached maxclients."
