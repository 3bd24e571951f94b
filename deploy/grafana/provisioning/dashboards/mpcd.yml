apiVersion: 1

providers:
  - name: mpcd
    folder: mpcd
    type: file
    options:
      path: /etc/grafana/dashboards
