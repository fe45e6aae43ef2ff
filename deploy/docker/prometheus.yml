rule_files:
  - alerts.yml

scrape_configs:
  - job_name: strata
    scrape_interval: 15s
    static_configs:
      - targets: ["strata:9480"]
    authorization:
      credentials_file: /run/secrets/token
