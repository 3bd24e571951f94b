"""EPANET models, run in process.

Reading    `reader` makes a `network` of a file, with `controls` to say what is scheduled
           `problems` and `pumps` tell what plant that is; `export` writes a schedule back
Solving    `project` opens a problem's model through `toolkit`, under its `conditions`
           `run` takes it through time, and `probe` solves one moment
Searching  a `timetable` is run, and `gauges` read the result. `influence` tells which tanks each
           pump fills, `calibration` measures each step around a run, and `sensitivity` tells
           what moving each switch would change
"""
