"""From recorded samples to `telemetry.Telemetry`.

`sources` reads the samples, `columns` decodes them, and `frames` checks them and puts them on one
`timeline`. For a replay, `screening` then passes them through the daemon's estimator.
"""
