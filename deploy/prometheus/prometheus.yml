global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: vadmux
    static_configs:
      - targets: ["tx:8001"]
        labels: {node: tx}
      - targets: ["rx:8002"]
        labels: {node: rx}
      - targets: ["link:8003"]
        labels: {node: link}
