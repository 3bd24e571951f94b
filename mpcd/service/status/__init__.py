"""The status page, and the console on it through which operators make overrides."""
