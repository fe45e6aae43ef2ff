groups:
  - name: strata
    rules:
      - alert: StrataDown
        expr: up{job="strata"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not responding."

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
          summary: "{{ $labels.instance }} is low on its data quota, and limits viewers to the lowest quality."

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
          summary: "{{ $labels.instance }} refuses over 5% of viewings. `strata plan --from` tells whether more disk or more bandwidth would help more."

      - alert: StrataFailsRequests
        expr: sum by (instance) (rate(strata_cut_responses_total[5m])) / sum by (instance) (rate(strata_requests_total[5m])) > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} aborts over 1% of its responses. Its log names the cause."

      - alert: StrataOriginIsFlaky
        expr: rate(strata_origin_retries_total[5m]) / rate(strata_origin_requests_total[5m]) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} retries over 10% of its requests to origins."

      - alert: StrataLinkIsSlow
        expr: strata_link_capacity_bytes_per_second < 0.7 * strata_link_rate_bytes_per_second and strata_fleet_connected < 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} measures its link's bandwidth at less than 70% of link.rate."

      - alert: StrataDiskFails
        expr: increase(strata_disk_errors_total[10m]) + increase(strata_corrupt_blocks_total[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has disk errors or corrupt cache blocks."

      - alert: StrataTurnsConnectionsAway
        expr: rate(strata_refused_connections_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is refusing connections because it has reached a connection limit."

      - alert: StrataReloadFailed
        expr: strata_reload_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} failed to reload its settings, and would fail to restart. Run `strata check`."

      - alert: StrataLostRedis
        expr: strata_fleet_connected == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis. It uses only its own share of the link, and receives no purges from other nodes."
