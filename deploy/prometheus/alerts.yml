groups:
  - name: nbdseq
    rules:
      - alert: NbdseqDown
        expr: up{job="nbdseq"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The server does not answer.

      - alert: NbdseqFailed
        expr: nbdseq_failed == 1
        labels: {severity: critical}
        annotations:
          summary: A failure has made the volume read-only. /healthz gives the reason.

      - alert: NbdseqOutOfSpace
        expr: nbdseq_out_of_space == 1
        labels: {severity: critical}
        annotations:
          summary: The storage under the volume is full, and writes fail.

      # Not an increase: damage found before the first scrape counts too.
      - alert: NbdseqChecksumFailures
        expr: nbdseq_checksum_failures_total > 0
        labels: {severity: critical}
        annotations:
          summary: The storage has damaged blocks. nbdseq check lists them.

      - alert: NbdseqDamageHealed
        expr: nbdseq_healed_blocks_total + nbdseq_restored_blocks_total > 0
        labels: {severity: warning}
        annotations:
          summary: Damage has been healed. It is the first sign of a dying card.

      - alert: NbdseqSegmentsRetired
        expr: nbdseq_retired_segments > 0
        labels: {severity: critical}
        annotations:
          summary: Parts of the storage keep going bad, and are no longer used. Replace it.

      - alert: NbdseqBlocksLost
        expr: nbdseq_lost_blocks_total > 0
        labels: {severity: critical}
        annotations:
          summary: Neither parity nor a backup had some blocks. nbdseq repair lists them.

      - alert: NbdseqCheckFoundDamage
        expr: nbdseq_last_check_damaged_bytes + nbdseq_last_check_faults > 0
        labels: {severity: critical}
        annotations:
          summary: The last nbdseq check found damage. This clears when a check finds none.

      - alert: NbdseqUnreadableSegments
        expr: nbdseq_quarantined_segments > 0
        labels: {severity: critical}
        annotations:
          summary: The cleaner cannot read some segments. They are kept, and tried again.

      - alert: NbdseqIoErrors
        expr: sum without (command) (increase(nbdseq_request_errors_total{error="EIO"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients are getting I/O errors.

      - alert: NbdseqThrottled
        expr: rate(nbdseq_throttled_seconds_total[5m]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writes mostly wait for the cleaner. Run fstrim, or use more spare.

      - alert: NbdseqSnapshotsFillVolume
        expr: nbdseq_space_used > 0.9 and nbdseq_snapshots > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Snapshots have nearly filled a data area that cannot grow. Delete some.

      - alert: NbdseqSlowRequests
        expr: >-
          histogram_quantile(0.99,
            sum without (command) (rate(nbdseq_request_duration_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of requests take over 2.5 seconds.

      - alert: NbdseqFlashWorn
        expr: nbdseq_nand_worn_blocks > 0
        labels: {severity: warning}
        annotations:
          summary: Erase blocks of the emulated flash have reached their endurance.

      - alert: NbdseqCacheFailed
        expr: nbdseq_cache_failed == 1
        labels: {severity: warning}
        annotations:
          summary: The volume is served without its cache. No data is lost; the log gives the reason.

      - alert: NbdseqUploadsBehind
        expr: nbdseq_s3_upload_lag_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: The bucket is over five minutes behind. Recent writes are only in the spool.

      - alert: NbdseqBackupBehind
        expr: nbdseq_backup_lag_seconds > nbdseq_backup_every_seconds + 900
        labels: {severity: warning}
        annotations:
          summary: The backup is over 15 minutes late. nbdseq info gives the last error.

      - alert: NbdseqBackupFailing
        expr: nbdseq_backup_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backup keeps failing. nbdseq info gives the reason.
