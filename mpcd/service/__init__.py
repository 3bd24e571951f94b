"""The control cycle as a service, joined to SCADA, InfluxDB and systemd. Begin with `daemon`."""
