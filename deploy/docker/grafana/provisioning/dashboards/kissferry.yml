apiVersion: 1

providers:
  - name: kissferry
    type: file
    options:
      path: /etc/grafana/dashboards
