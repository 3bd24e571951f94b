"""The outside world: OPC UA, InfluxDB, Prometheus, the journal and table files."""
