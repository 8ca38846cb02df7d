# Every coordinator reports on the whole cluster, so most rules aggregate over the scrape job.
groups:
  - name: raidpoly
    rules:
      - alert: RaidpolyCoordinatorDown
        expr: up{job="raidpoly"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Coordinator {{ $labels.instance }} does not answer.
          action: Read its log, and start it.
      - alert: RaidpolyClusterDown
        expr: absent(raidpoly_ready{job="raidpoly"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No coordinator is ready.
          action: Check the coordinators and the catalog.
      - alert: RaidpolyCatalogDown
        expr: raidpoly_catalog_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Coordinator {{ $labels.instance }} cannot reach the catalog.
          action: Check the database.
      - alert: RaidpolyCatalogOutdated
        expr: max by (job) (raidpoly_catalog_outdated) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The disks hold newer data than the catalog knows of.
          action: Run raidpoly recover.
      - alert: RaidpolyDataUnreadable
        expr: >-
          max by (job) (raidpoly_unreadable_segments) > 0 or min by (job)
          (raidpoly_failures_survived{domain="disk"}) < 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Some objects cannot be read.
          action: Bring disks back, then run raidpoly repair. Erase no old disk.
      - alert: RaidpolyNoMarginLeft
        expr: min by (job) (raidpoly_failures_survived{domain="disk"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: One more disk failure would lose data.
          action: Bring disks back or add new ones, then run raidpoly repair. Erase no old disk.
      - alert: RaidpolyRepairStalled
        expr: >-
          max by (job) (raidpoly_degraded_segments) > 0 and sum by (job)
          (increase(raidpoly_mended_segments_total[30m])) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Segments are degraded and none is being mended.
          action: Run raidpoly status. Repair may have no disk to write to.
      - alert: RaidpolyWritesRefused
        expr: min by (job) (raidpoly_accepts_writes) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Some or all buckets take no writes.
          action: Run raidpoly status for the cause. Bring disks back, or add some.
      - alert: RaidpolyDiskOffline
        expr: max by (job, disk, node) (raidpoly_disk_condition{condition="gone"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} is gone.
          action: >-
            Mount it, and see that its node runs.
            If it is dead, run raidpoly disk replace {{ $labels.disk }} NEW_DIR,
            and keep the old drive until that has succeeded.
      - alert: RaidpolyDiskFailing
        expr: max by (job, disk, node) (raidpoly_disk_condition{condition="failing"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} fails its I/O.
          action: >-
            See the kernel's log, and check the cable.
            If it is dead, run raidpoly disk replace {{ $labels.disk }} NEW_DIR,
            and keep the old drive until that has succeeded.
      - alert: RaidpolyDiskReadOnly
        expr: max by (job, disk, node) (raidpoly_disk_condition{condition="read-only"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} is read-only.
          action: >-
            It still serves reads. See the kernel's log for why, and mount it for writing again.
            To move off it, run raidpoly disk replace {{ $labels.disk }} NEW_DIR,
            and keep the old drive until that has succeeded.
      - alert: RaidpolyDiskFull
        expr: max by (job, disk, node) (raidpoly_disk_condition{condition="full"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} is out of space or of inodes.
          action: >-
            Add a disk with raidpoly disk add. Do not remove files from the disk's directory.
      - alert: RaidpolyDiskBehind
        expr: >-
          max by (job, disk, node) (raidpoly_disk_behind == 1 and raidpoly_disk_online == 1)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} may lack shards, and is unchecked.
          action: Leave it in place, and run raidpoly repair. That names what stops the check.
      - alert: RaidpolyDiskErrors
        expr: max by (job, disk, node) (increase(raidpoly_disk_errors_total[1h])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Reads or writes have failed on disk {{ $labels.disk }} on {{ $labels.node }}.
          action: >-
            See the kernel's log, and check the cable.
            If it goes on, run raidpoly disk drain {{ $labels.disk }}.
      - alert: RaidpolyDiskLagging
        expr: max by (job, disk, node) (raidpoly_disk_lagging) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} is slow.
          action: Check the drive, and drain it if it is failing.
      - alert: RaidpolyDiskFilling
        expr: >-
          min by (job, disk, node) (raidpoly_disk_free_bytes / (raidpoly_disk_free_bytes +
          raidpoly_disk_stored_bytes) and raidpoly_disk_online == 1) < 0.15
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} is over 85% full.
          action: Add disks. Repair needs free space too.
      - alert: RaidpolyDamageFound
        expr: max by (job, disk, node) (increase(raidpoly_disk_damaged_shards_total[1h])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} had missing or damaged shards.
          action: >-
            Run raidpoly audit --repair.
            If it goes on, run raidpoly disk drain {{ $labels.disk }}.
      # 14 days are two of the default scrub periods. A disk that was never verified shows 0, and
      # is overdue once it has held shards for that long, so Prometheus must keep 14 days.
      - alert: RaidpolyVerificationOverdue
        expr: >-
          (time() - (max by (job, disk, node) (raidpoly_disk_verified_timestamp_seconds) != 0)
          > 14 * 86400
          or max by (job, disk, node) (raidpoly_disk_verified_timestamp_seconds) == 0
          and on (job, disk) raidpoly_disk_stored_bytes offset 14d > 0)
          and on (job, disk) raidpoly_disk_stored_bytes > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Disk {{ $labels.disk }} on {{ $labels.node }} has gone 14 days unverified.
          action: Run raidpoly audit, and read the coordinators' logs for what stops the scrub.
      - alert: RaidpolyRequestsFailing
        expr: >-
          sum by (job) (rate(raidpoly_requests_total{status=~"5.."}[5m])) / sum by (job)
          (rate(raidpoly_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests fail.
          action: Run raidpoly status, and read the coordinators' logs.
      - alert: RaidpolyBackgroundJobFailing
        expr: sum by (job, task) (increase(raidpoly_background_failures_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The background job {{ $labels.task }} keeps failing.
          action: Read the coordinators' logs.
