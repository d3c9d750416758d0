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

  # These run only with the compose profile "trunk".
  - job_name: vadmux-trunk
    static_configs:
      - targets: ["trunk-tx:8011"]
        labels: {node: trunk-tx}
      - targets: ["trunk-rx:8012"]
        labels: {node: trunk-rx}
      - targets: ["trunk-link:8013"]
        labels: {node: trunk-link}

  # And these with the profile "sip".
  - job_name: vadmux-sip
    static_configs:
      - targets: ["sip-tx:8021"]
        labels: {node: sip-tx}
      - targets: ["sip-rx:8022"]
        labels: {node: sip-rx}

  # And these with the profile "site".
  - job_name: vadmux-site
    static_configs:
      - targets: ["site:8031"]
        labels: {node: site}
      - targets: ["office:8032"]
        labels: {node: office}
