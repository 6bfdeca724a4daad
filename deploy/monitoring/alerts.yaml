# Prometheus rules for forkd and mitos-controller. docs/observability.md says what to do about each.
groups:
  - name: mitos-node
    rules:
      - alert: MitosNodeDown
        expr: up == 0 and on (job, instance) last_over_time(mitos_build_info[1h])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: forkd on {{ $labels.instance }} does not answer. Its sandboxes may still run, but nobody can reach them.
      - alert: MitosOperationsFailing
        expr: |
          sum by (instance, operation) (rate(mitos_operations_total{code=~"internal|boot_failed|setup_failed|corrupt|disk_full"}[10m]))
            / sum by (instance, operation) (rate(mitos_operations_total[10m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: On {{ $labels.instance }}, {{ $value | humanizePercentage }} of the operations "{{ $labels.operation }}" fail.
      - alert: MitosSandboxesLost
        expr: increase(mitos_sandboxes_lost_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: VMs on {{ $labels.instance }} keep ending unexpectedly.
      - alert: MitosMemoryNearlyCommitted
        expr: mitos_memory_committed_bytes / mitos_memory_budget_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has committed {{ $value | humanizePercentage }} of its memory budget."
      - alert: MitosDiskNearlyFull
        expr: mitos_disk_free_bytes / mitos_disk_size_bytes < 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left."
      - alert: MitosPoolFailing
        expr: mitos_pools_failing > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A pool on {{ $labels.instance }} cannot be refilled.
  - name: mitos-cluster
    rules:
      - alert: MitosNoLeader
        expr: count(last_over_time(mitos_controller_build_info[1d])) unless count(mitos_controller_nodes)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No mitos-controller is the leader, so the gateway is down.
      - alert: MitosNodesUnreachable
        expr: sum(mitos_controller_nodes{state!="answering"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The controller cannot reach {{ $value }} of its nodes.
      - alert: MitosNoCapacity
        expr: sum(rate(mitos_controller_operations_total{code="NoCapacity"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Claims or forks keep finding no node with room.
      - alert: MitosCertificateExpiring
        expr: mitos_controller_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The controller's certificate expires in {{ $value | humanizeDuration }}, and has not been renewed.
