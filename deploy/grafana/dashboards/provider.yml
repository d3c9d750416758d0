apiVersion: 1
providers:
  - name: vadmux
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
