# docs/runbook.md has a section for each alert, under its name without "Tarn".
groups:
  - name: tarn
    rules:
      - alert: TarnRingWithoutLeader
        expr: max by (job, ring, service) (tarn_ring_leading) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Ring {{ $labels.ring }} ({{ $labels.service }}) has no leader."

      - alert: TarnExtentsMissing
        expr: max by (job) (tarn_extents_missing) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} extents have no good replica on a node that is up."

      - alert: TarnWritesFailing
        expr: min by (job) (tarn_writable_nodes - tarn_min_replicas) < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Too few storage nodes are up and have room."

      - alert: TarnRequestsFailing
        expr: |
          sum by (job) (rate(tarn_requests_total{outcome=~"unavailable|internal|data_loss|no_space"}[5m]))
            / sum by (job) (rate(tarn_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail."

      - alert: TarnNodeDown
        expr: up{job=~"tarn.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: TarnNodeNotReady
        expr: tarn_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs, but is not ready."

      - alert: TarnRingDamaged
        expr: tarn_rings_damaged == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The files of the rings on {{ $labels.instance }} are damaged, and it has not rebuilt them."

      - alert: TarnRingLagging
        expr: max by (job, ring, service) (tarn_ring_lag_entries) > 5000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A member of ring {{ $labels.ring }} is {{ $value }} entries behind."

      - alert: TarnRingWithoutSpare
        expr: max by (job, ring, service) (tarn_ring_voters) == 2
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Ring {{ $labels.ring }} has two members, and needs both."

      - alert: TarnExtentsUnderReplicated
        expr: max by (job) (tarn_extents_under_replicated) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} extents have too few replicas."

      - alert: TarnDiskFailed
        expr: tarn_disk_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "The disk {{ $labels.disk }} of {{ $labels.instance }} has failed."

      - alert: TarnDiskStalled
        expr: tarn_problem{name="DiskStalled"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A disk of {{ $labels.instance }} is out of reach."

      - alert: TarnDescriptorsShort
        expr: tarn_problem{name="DescriptorsShort"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of file descriptors."

      - alert: TarnDiskFull
        expr: tarn_disk_available_bytes < 0.05 * tarn_disk_capacity_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Less than 5% is free on {{ $labels.disk }} of {{ $labels.instance }}."

      - alert: TarnJobFailing
        expr: tarn_job_failing_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The job {{ $labels.name }} keeps failing on {{ $labels.instance }}."

      - alert: TarnRequestsSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(tarn_request_seconds_bucket{
            operation=~"Stat|List|MakeFolder|Create|Rename|Delete|Locate|GETFILESTATUS|MKDIRS|RENAME|DELETE|HeadObject|DeleteObject"
          }[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One in a hundred requests about names takes {{ $value | humanizeDuration }}."

      - alert: TarnGatewayOverloaded
        expr: sum by (job, instance) (rate(tarn_throttled_total{cause!="account"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds back requests that are within their quotas."

      - alert: TarnRemoteFailing
        expr: |
          sum by (job, remote) (rate(tarn_remote_failures_total[10m]))
            / sum by (job, remote) (rate(tarn_remote_requests_total[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests to storage account {{ $labels.remote }} fail."

      - alert: TarnIndexStale
        expr: tarn_index_age_seconds > tarn_index_max_stale_seconds
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The remote index is {{ $value | humanizeDuration }} old."

      - alert: TarnCertificateExpiring
        expr: tarn_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than 30 days left."

      - alert: TarnClockSkew
        expr: abs(tarn_clock_timestamp_seconds - timestamp(tarn_clock_timestamp_seconds)) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is off by {{ $value | humanizeDuration }}."

      - alert: TarnCollectorPaused
        expr: max by (job) (tarn_collector_paused) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "No space has been freed for a day."

      - alert: TarnMixedVersions
        expr: count by (job) (count by (job, version) (tarn_build_info)) > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The nodes have run different releases for a day."

      - alert: TarnUpgradePossible
        expr: max by (job) (tarn_problem{name="UpgradePossible"}) == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "Every node has supported a newer format for a day."

      - alert: TarnUpgradeUnfinished
        expr: max by (job) (tarn_upgrade_unfinished) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An upgrade of the format has begun and not ended."

      - alert: TarnSettingsDiffer
        expr: max by (job) (tarn_problem{name="SettingsDiffer"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A node's file disagrees with a setting of the whole cluster."

      - alert: TarnCollectorWaiting
        expr: max by (job) (tarn_problem{name="CollectorWaiting"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "No space has been freed for a day, because a node's retention is unknown."
