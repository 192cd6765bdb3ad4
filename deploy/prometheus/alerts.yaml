# Prometheus alert rules for Purser. They assume a scrape job named "purser".
# docs/operating/monitoring.md explains the metrics and what to do about each problem.
groups:
  - name: purser
    rules:
      - alert: PurserDown
        expr: up{job="purser"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node is down, or cannot reach a primary database.

      - alert: PurserEscalationLate
        expr: purser_lateness_seconds{work="escalations"} > 5
        labels: { severity: critical }
        annotations:
          summary: An escalation is overdue, so someone's contacts are not being alerted.

      - alert: PurserUrgentRequestsSlow
        expr: >-
          histogram_quantile(0.99, sum by (instance, le) (rate(purser_http_request_duration_seconds_bucket{
            route=~"/v1/auth/(login|logout)|/v1/account/tokens/.+|/v1/incidents/.+/(checkins|escalation.*)"}[5m]))) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Sign-ins, revocations or check-ins take more than a second.

      - alert: PurserKeyMissing
        expr: purser_problem{kind="key_missing"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A key file is missing, so the server could not start again.

      - alert: PurserDiskLow
        expr: purser_problem{kind="disk_low"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The disk is nearly down to its reserve, at which pushes are refused.

      - alert: PurserReserveInUse
        expr: purser_disk_bytes{measure="free"} < ignoring (measure) purser_disk_bytes{measure="reserve"} / 2
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Half of the disk's reserve is used. Evidence chunks will be refused next.

      - alert: PurserClockJumped
        expr: max_over_time(purser_problem{kind="clock_jumped"}[15m]) == 1
        labels: { severity: warning }
        annotations:
          summary: The clock has jumped, and scheduled deletions were paused.

      - alert: PurserCertificateExpiring
        expr: purser_problem{kind="certificate_expiring"} == 1
        labels: { severity: warning }
        annotations:
          summary: A TLS certificate expires within 14 days.

      - alert: PurserReloadFailed
        expr: purser_problem{kind="reload_failed"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A certificate or secret file is missing or invalid, so its old value is in use.

      - alert: PurserBlobsDamaged
        expr: purser_problem{kind="blobs_damaged"} == 1
        labels: { severity: warning }
        annotations:
          summary: Some layers are missing or damaged. Push their images again.

      - alert: PurserAmbiguousSetting
        expr: purser_problem{kind="ambiguous_setting"} == 1
        labels: { severity: warning }
        annotations:
          summary: A duration has the ambiguous unit m, so it deletes nothing.

      - alert: PurserFileLimitLow
        expr: purser_problem{kind="file_limit_low"} == 1
        labels: { severity: warning }
        annotations:
          summary: The limit on open files has lowered the connection limit.

      - alert: PurserTimersPaused
        expr: purser_problem{kind="timers_paused"} == 1
        labels: { severity: critical }
        annotations:
          summary: Evidence is switched off while check-in timers are running, so they alert nobody.

      - alert: PurserShedding
        expr: sum by (instance, limit) (rate(purser_http_shed_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A concurrency or memory limit keeps refusing requests.

      - alert: PurserRequestsFailing
        expr: sum by (instance) (rate(purser_http_requests_total{status=~"5.."}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Requests keep failing, for example because the bucket does not answer. The log has the cause.

      - alert: PurserBackgroundWorkFailing
        expr: purser_background_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A background task keeps failing. The log has the cause.

      - alert: PurserJobsDead
        expr: purser_jobs{state="dead"} > 0
        labels: { severity: warning }
        annotations:
          summary: An email, a deletion or a garbage collection ran out of retries.
