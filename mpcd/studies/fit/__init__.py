"""`mpcd fit` and `mpcd init --telemetry`: a site file's figures from SCADA's records.

`meters` gives the flow and power of each group of pumps, by `regressions` where nothing meters
them. `states` reduces those to one figure for each combination of pumps. `stations` makes rows of
these for the `draft` of the new site file, and `model` compares them with an EPANET model instead.
"""
