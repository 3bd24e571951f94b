"""The rules that every setpoint passes. Begin with `review`."""
