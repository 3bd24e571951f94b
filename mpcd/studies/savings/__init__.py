"""What a month in the journal has saved.

logged        the journal's readings as arrays
calibration   the pumps' flow and power as they were measured, and how surely
meter_steps   each state's power, where stations only share a meter
month         the month as it was run, beside the baseline on the same demand
own_control   the PLC's own start and stop levels, as the journal shows them
health        each pump's energy per m3, against its first weeks
statement     all of it together
"""
