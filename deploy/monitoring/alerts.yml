groups:
  - name: strata
    rules:
      - alert: StrataDown
        expr: up{job="strata"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: StrataOriginIsDown
        expr: strata_origin_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.origin }}. Only what is cached plays."

      - alert: StrataOriginFailsRequests
        expr: sum by (instance) (rate(strata_failures_total{cause="origin-error"}[5m])) / sum by (instance) (rate(strata_requests_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} gets errors from an origin for over 5% of requests. The dashboard lists them."

      - alert: StrataQuotaIsLow
        expr: strata_quota_level == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is low on its data quota, and keeps viewers to the lowest quality."

      - alert: StrataQuotaIsSpent
        expr: strata_quota_level == 2
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has spent its data quota."

      - alert: StrataRefusesViewers
        expr: sum by (instance) (rate(strata_admissions_total{verdict="refused"}[15m])) / sum by (instance) (rate(strata_admissions_total{verdict!="queued"}[15m])) > 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses over 5% of viewings. `strata plan --from` tells whether disk or link would help more."

      - alert: StrataFailsRequests
        expr: sum by (instance) (rate(strata_cut_responses_total[5m])) / sum by (instance) (rate(strata_requests_total[5m])) > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cuts over 1% of its responses short. Its log names the cause."

      - alert: StrataOriginIsFlaky
        expr: rate(strata_origin_retries_total[5m]) / rate(strata_origin_requests_total[5m]) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} repeats over 10% of its requests to origins."

      - alert: StrataLinkIsSlow
        expr: strata_link_capacity_bytes_per_second < 0.7 * strata_link_rate_bytes_per_second and strata_fleet_connected < 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} finds that its link carries less than 70% of link.rate."

      - alert: StrataDiskFails
        expr: increase(strata_disk_errors_total[10m]) + increase(strata_corrupt_blocks_total[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} meets disk errors or damaged blocks."

      - alert: StrataTurnsConnectionsAway
        expr: rate(strata_refused_connections_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is at a limit on connections."

      - alert: StrataReloadFailed
        expr: strata_reload_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has bad settings, and would not start again."

      - alert: StrataLostRedis
        expr: strata_fleet_connected == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis. It keeps to its own share of the link, and hears of no purges."
