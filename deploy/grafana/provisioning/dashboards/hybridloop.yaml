apiVersion: 1
providers:
  - name: hybridloop
    type: file
    options: { path: /etc/grafana/dashboards }
