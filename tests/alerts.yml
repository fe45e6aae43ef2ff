# For `promtool test rules`. In each test all is well for ten minutes, and then the alert must fire.
rule_files:
  - ../deploy/monitoring/alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="strata", instance="ship"}'
        values: '1x9 0x40'
    alert_rule_test:
      - { alertname: StrataDown, eval_time: 9m }
      - alertname: StrataDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ship, job: strata }
            exp_annotations: { summary: "ship is not responding." }

  - interval: 1m
    input_series:
      - series: 'strata_origin_up{job="strata", instance="ship", origin="https://films.example"}'
        values: '1x9 0x40'
      - series: 'strata_origin_up{job="strata", instance="ship", origin="https://other.example"}'
        values: '1x50'
    alert_rule_test:
      - { alertname: StrataOriginIsDown, eval_time: 9m }
      - alertname: StrataOriginIsDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ship, job: strata, origin: "https://films.example" }
            exp_annotations: { summary: "ship cannot reach https://films.example. Only what is cached plays." }

  - interval: 1m
    input_series:
      - series: 'strata_failures_total{job="strata", instance="ship", cause="origin-error"}'
        values: '0x9 10+10x40'
      - series: 'strata_failures_total{job="strata", instance="ship", cause="link-full"}'
        values: '0+50x50'
      - series: 'strata_requests_total{job="strata", instance="ship"}'
        values: '0+100x50'
    alert_rule_test:
      - { alertname: StrataOriginFailsRequests, eval_time: 9m }
      - alertname: StrataOriginFailsRequests
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship }
            exp_annotations: { summary: "ship gets errors from an origin for over 5% of requests. The dashboard lists them." }

  - interval: 1m
    input_series:
      - series: 'strata_quota_level{job="strata", instance="ship"}'
        values: '0x9 1x40'
    alert_rule_test:
      - { alertname: StrataQuotaIsLow, eval_time: 9m }
      - alertname: StrataQuotaIsLow
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship is low on its data quota, and limits viewers to the lowest quality." }

  - interval: 1m
    input_series:
      - series: 'strata_quota_level{job="strata", instance="ship"}'
        values: '1x9 2x40'
    alert_rule_test:
      - { alertname: StrataQuotaIsSpent, eval_time: 9m }
      - alertname: StrataQuotaIsSpent
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ship, job: strata }
            exp_annotations: { summary: "ship has spent its data quota." }

  - interval: 1m
    input_series:
      - series: 'strata_admissions_total{job="strata", instance="ship", verdict="refused"}'
        values: '0x9 5+5x40'
      - series: 'strata_admissions_total{job="strata", instance="ship", verdict="admitted"}'
        values: '0+20x50'
    alert_rule_test:
      - { alertname: StrataRefusesViewers, eval_time: 9m }
      - alertname: StrataRefusesViewers
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship }
            exp_annotations: { summary: "ship refuses over 5% of viewings. `strata plan --from` tells whether more disk or more bandwidth would help more." }

  - interval: 1m
    input_series:
      - series: 'strata_cut_responses_total{job="strata", instance="ship"}'
        values: '0x9 5+5x40'
      - series: 'strata_requests_total{job="strata", instance="ship"}'
        values: '0+100x50'
    alert_rule_test:
      - { alertname: StrataFailsRequests, eval_time: 9m }
      - alertname: StrataFailsRequests
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ship }
            exp_annotations: { summary: "ship aborts over 1% of its responses. Its log names the cause." }

  - interval: 1m
    input_series:
      - series: 'strata_origin_retries_total{job="strata", instance="ship"}'
        values: '0x9 20+20x40'
      - series: 'strata_origin_requests_total{job="strata", instance="ship"}'
        values: '0+100x50'
    alert_rule_test:
      - { alertname: StrataOriginIsFlaky, eval_time: 9m }
      - alertname: StrataOriginIsFlaky
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship retries over 10% of its requests to origins." }

  - interval: 1m
    input_series:
      - series: 'strata_link_capacity_bytes_per_second{job="strata", instance="ship"}'
        values: '100x9 50x40'
      - series: 'strata_link_rate_bytes_per_second{job="strata", instance="ship"}'
        values: '100x50'
      - series: 'strata_fleet_connected{job="strata", instance="ship"}'
        values: '-1x50'
    alert_rule_test:
      - { alertname: StrataLinkIsSlow, eval_time: 9m }
      - alertname: StrataLinkIsSlow
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship measures its link's bandwidth at less than 70% of link.rate." }

  - interval: 1m
    input_series:
      - series: 'strata_disk_errors_total{job="strata", instance="ship"}'
        values: '0x9 1+1x40'
      - series: 'strata_corrupt_blocks_total{job="strata", instance="ship"}'
        values: '0x50'
    alert_rule_test:
      - { alertname: StrataDiskFails, eval_time: 9m }
      - alertname: StrataDiskFails
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship has disk errors or corrupt cache blocks." }

  - interval: 1m
    input_series:
      - series: 'strata_refused_connections_total{job="strata", instance="ship"}'
        values: '0x9 1+1x40'
    alert_rule_test:
      - { alertname: StrataTurnsConnectionsAway, eval_time: 9m }
      - alertname: StrataTurnsConnectionsAway
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship is refusing connections because it has reached a connection limit." }

  - interval: 1m
    input_series:
      - series: 'strata_reload_failed{job="strata", instance="ship"}'
        values: '0x9 1x40'
    alert_rule_test:
      - { alertname: StrataReloadFailed, eval_time: 9m }
      - alertname: StrataReloadFailed
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship failed to reload its settings, and would fail to restart. Run `strata check`." }

  - interval: 1m
    input_series:
      - series: 'strata_fleet_connected{job="strata", instance="ship"}'
        values: '1x9 0x40'
    alert_rule_test:
      - { alertname: StrataLostRedis, eval_time: 9m }
      - alertname: StrataLostRedis
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ship, job: strata }
            exp_annotations: { summary: "ship cannot use Redis. It uses only its own share of the link, and receives no purges from other nodes." }
