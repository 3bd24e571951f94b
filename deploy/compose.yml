# InfluxDB, Prometheus, Alertmanager and Grafana beside the daemon, on Linux.
# See docs/daemon.md.
# They share the host's network, so that Prometheus reaches a daemon on the host's loopback.
# Each is therefore told to listen on loopback alone.
name: mpcd

x-service: &service
  network_mode: host
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

services:
  influxdb:
    <<: *service
    image: influxdb:1.11.8
    environment:
      INFLUXDB_BIND_ADDRESS: 127.0.0.1:8088
      INFLUXDB_HTTP_BIND_ADDRESS: 127.0.0.1:8086
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_DB: mpcd
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?set it in deploy/.env}
      INFLUXDB_USER: mpcd # it writes, and reads its history for replay and fit
      INFLUXDB_USER_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?set it in deploy/.env}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUXDB_READ_PASSWORD:?set it in deploy/.env}
    volumes:
      - influxdb:/var/lib/influxdb

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=127.0.0.1:9093
      - --cluster.listen-address=
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    depends_on: [influxdb, prometheus]
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/operations.json
      INFLUXDB_READ_PASSWORD: ${INFLUXDB_READ_PASSWORD:?set it in deploy/.env}
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  influxdb:
  prometheus:
  alertmanager:
  grafana:
