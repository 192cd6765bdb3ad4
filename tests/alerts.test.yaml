# For `promtool test rules`: a healthy node raises no alert, and a troubled one raises the right ones.
rule_files: [../deploy/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="purser", instance="well"}', values: 1x20 }
      - { series: 'purser_problem{kind="clock_jumped", instance="well"}', values: 0x20 }
      - { series: 'purser_disk_bytes{disk="blobs", measure="free", instance="well"}', values: 600x20 }
      - { series: 'purser_disk_bytes{disk="blobs", measure="reserve", instance="well"}', values: 1000x20 }
      - { series: 'purser_http_request_duration_seconds_bucket{route="/v1/auth/login", le="1", instance="well"}', values: 0+10x20 }
      - { series: 'purser_http_request_duration_seconds_bucket{route="/v1/auth/login", le="+Inf", instance="well"}', values: 0+10x20 }
      - { series: 'up{job="purser", instance="ill"}', values: 0x20 }
      - { series: 'purser_problem{kind="clock_jumped", instance="ill"}', values: 0x9 1 0x9 }
      - { series: 'purser_disk_bytes{disk="blobs", measure="free", instance="ill"}', values: 400x20 }
      - { series: 'purser_disk_bytes{disk="blobs", measure="reserve", instance="ill"}', values: 1000x20 }
      - { series: 'purser_http_request_duration_seconds_bucket{route="/v1/auth/login", le="1", instance="ill"}', values: 0x20 }
      - { series: 'purser_http_request_duration_seconds_bucket{route="/v1/auth/login", le="10", instance="ill"}', values: 0+10x20 }
      - { series: 'purser_http_request_duration_seconds_bucket{route="/v1/auth/login", le="+Inf", instance="ill"}', values: 0+10x20 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="PurserDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="PurserClockJumped", instance="ill"}', value: 1 }
          - { labels: '{alertname="PurserReserveInUse", instance="ill"}', value: 1 }
          - { labels: '{alertname="PurserUrgentRequestsSlow", instance="ill"}', value: 1 }
