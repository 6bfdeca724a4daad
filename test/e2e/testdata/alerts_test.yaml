# Tests of the alert rules, run by promtool. No alert may fire for the node "healthy", or in the controller's first hour.
rule_files: [../../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mitos",instance="healthy"}', values: 1x60}
      - {series: 'up{job="mitos",instance="down"}', values: 1x40 0x20}
      - {series: 'up{job="other",instance="down"}', values: 0x60}
      - {series: 'mitos_build_info{job="mitos",instance="healthy"}', values: 1x60}
      - {series: 'mitos_build_info{job="mitos",instance="down"}', values: 1x40}
      - {series: 'mitos_operations_total{instance="healthy",operation="claim",code="ok"}', values: 0+10x60}
      - {series: 'mitos_operations_total{instance="healthy",operation="claim",code="not_found"}', values: 0+10x60}
      - {series: 'mitos_operations_total{instance="failing",operation="claim",code="ok"}', values: 0+10x60}
      - {series: 'mitos_operations_total{instance="failing",operation="claim",code="boot_failed"}', values: 0+1x60}
      - {series: 'mitos_sandboxes_lost_total{instance="healthy"}', values: 0x50 1x10}
      - {series: 'mitos_sandboxes_lost_total{instance="failing"}', values: 0+1x60}
      - {series: 'mitos_memory_committed_bytes{instance="healthy"}', values: 80x60}
      - {series: 'mitos_memory_committed_bytes{instance="failing"}', values: 95x60}
      - {series: 'mitos_memory_budget_bytes{instance="healthy"}', values: 100x60}
      - {series: 'mitos_memory_budget_bytes{instance="failing"}', values: 100x60}
      - {series: 'mitos_disk_free_bytes{instance="healthy"}', values: 20x60}
      - {series: 'mitos_disk_free_bytes{instance="failing"}', values: 5x60}
      - {series: 'mitos_disk_size_bytes{instance="healthy"}', values: 100x60}
      - {series: 'mitos_disk_size_bytes{instance="failing"}', values: 100x60}
      - {series: 'mitos_pools_failing{instance="healthy"}', values: 0x55 1x5}
      - {series: 'mitos_pools_failing{instance="failing"}', values: 1x60}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="MitosNodeDown",instance="down"}', value: 1}
          - {labels: '{alertname="MitosOperationsFailing",instance="failing"}', value: 1}
          - {labels: '{alertname="MitosSandboxesLost",instance="failing"}', value: 1}
          - {labels: '{alertname="MitosMemoryNearlyCommitted",instance="failing"}', value: 1}
          - {labels: '{alertname="MitosDiskNearlyFull",instance="failing"}', value: 1}
          - {labels: '{alertname="MitosPoolFailing",instance="failing"}', value: 1}
  - interval: 1m
    input_series:
      - {series: mitos_controller_build_info, values: 1x200}
      - {series: 'mitos_controller_nodes{state="answering"}', values: 2x150}
      - {series: 'mitos_controller_nodes{state="silent"}', values: 0x60 1x90}
      - {series: 'mitos_controller_operations_total{operation="claim",code="NoCapacity"}', values: 0x60 0+1x90}
      - {series: mitos_controller_certificate_expiry_timestamp_seconds, values: 7000000x60 100000x90}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 150m
        exp_samples:
          - {labels: '{alertname="MitosNodesUnreachable"}', value: 1}
          - {labels: '{alertname="MitosNoCapacity"}', value: 1}
          - {labels: '{alertname="MitosCertificateExpiring"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 200m
        exp_samples:
          - {labels: '{alertname="MitosNoLeader"}', value: 1}
