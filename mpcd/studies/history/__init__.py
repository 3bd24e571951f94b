"""The steps from recorded samples to `Telemetry`."""
