"""The mathematics of pump scheduling, in m3, m3/h, kW and seconds from the start of a plan."""
