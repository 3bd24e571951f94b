apiVersion: 1

datasources:
  - name: mpcd InfluxDB
    uid: mpcd-influxdb
    type: influxdb
    access: proxy
    url: http://127.0.0.1:8086
    user: grafana
    jsonData: { dbName: mpcd, httpMode: GET }
    secureJsonData:
      password: $INFLUXDB_READ_PASSWORD

  - name: mpcd Prometheus
    uid: mpcd-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData: { timeInterval: 30s }
