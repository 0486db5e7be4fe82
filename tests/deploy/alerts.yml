# For promtool test rules. Each alert is quiet at the first time, and fires at the second.
rule_files:
  - ../../deploy/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: up{job="nbdseq"}
        values: 1 0 1 0 0 0
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqDown", alertstate="firing"})
        eval_time: 90s
      - expr: count(ALERTS{alertname="NbdseqDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_failed
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqFailed", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqFailed", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_out_of_space
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqOutOfSpace", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqOutOfSpace", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_healed_blocks_total
        values: 0 0 1
      - series: nbdseq_restored_blocks_total
        values: 0 0 0
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqDamageHealed", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqDamageHealed", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_retired_segments
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqSegmentsRetired", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqSegmentsRetired", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_lost_blocks_total
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqBlocksLost", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqBlocksLost", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_quarantined_segments
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqUnreadableSegments", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqUnreadableSegments", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_checksum_failures_total
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqChecksumFailures", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqChecksumFailures", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_request_errors_total{command="read", error="EIO"}
        values: 0 0 0 1
      - series: nbdseq_request_errors_total{command="read", error="EINVAL"}
        values: 0+5x3
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqIoErrors", alertstate="firing"})
        eval_time: 2m
      - expr: count(ALERTS{alertname="NbdseqIoErrors", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_throttled_seconds_total
        values: 0+10x20 250+50x25
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqThrottled", alertstate="firing"})
        eval_time: 30m
      - expr: count(ALERTS{alertname="NbdseqThrottled", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_request_duration_seconds_bucket{command="write", le="2.5"}
        values: 0+1000x20 20900+900x20
      - series: nbdseq_request_duration_seconds_bucket{command="write", le="5.0"}
        values: 0+1000x41
      - series: nbdseq_request_duration_seconds_bucket{command="write", le="+Inf"}
        values: 0+1000x41
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqSlowRequests", alertstate="firing"})
        eval_time: 25m
      - expr: count(ALERTS{alertname="NbdseqSlowRequests", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_nand_worn_blocks
        values: 0 0 3
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqFlashWorn", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqFlashWorn", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_s3_upload_lag_seconds
        values: 10 250 310
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqUploadsBehind", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqUploadsBehind", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_cache_failed
        values: 0 0 1
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqCacheFailed", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqCacheFailed", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_last_check_damaged_bytes
        values: 0 0 4096 0 0
      - series: nbdseq_last_check_faults
        values: 0 0 0 1 0
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqCheckFoundDamage", alertstate="firing"})
        eval_time: 1m
      - expr: count(ALERTS{alertname="NbdseqCheckFoundDamage", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{value: 1}]
      - expr: count(ALERTS{alertname="NbdseqCheckFoundDamage", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_space_used
        values: 0.95x14 0.8x9 0.95x10
      - series: nbdseq_snapshots
        values: 0x14 1x20
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqSnapshotsFillVolume"})
        eval_time: 11m
      - expr: count(ALERTS{alertname="NbdseqSnapshotsFillVolume"})
        eval_time: 21m
      - expr: count(ALERTS{alertname="NbdseqSnapshotsFillVolume", alertstate="firing"})
        eval_time: 31m
        exp_samples: [{value: 1}]

  - interval: 1m
    input_series:
      - series: nbdseq_backup_lag_seconds
        values: 0+60x20
      - series: nbdseq_backup_every_seconds
        values: 60x20
      - series: nbdseq_backup_failing
        values: 0 1x20
    promql_expr_test:
      - expr: count(ALERTS{alertname="NbdseqBackupBehind"})
        eval_time: 15m
      - expr: count(ALERTS{alertname="NbdseqBackupBehind", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{value: 1}]
      - expr: count(ALERTS{alertname="NbdseqBackupFailing", alertstate="firing"})
        eval_time: 9m
      - expr: count(ALERTS{alertname="NbdseqBackupFailing", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{value: 1}]
