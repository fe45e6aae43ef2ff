rule_files:
  - alerts.yml

scrape_configs:
  - job_name: strata
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9480"]
    # With admin_token set:
    # authorization:
    #   credentials_file: /etc/prometheus/strata-token
