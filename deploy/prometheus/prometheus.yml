global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # The alerts and the dashboard select on this job name.
  - job_name: gateway
    static_configs:
      - targets: ["gateway:9464"]
