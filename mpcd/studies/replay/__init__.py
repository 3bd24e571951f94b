"""The daemon's cycle run over history, on a simulated plant.

`prepare` turns the options into a `loop.Replay`. From SCADA's records that takes `pump_runs`, the
`demand` behind them and the `stretches` that are complete enough. `run` adds perfect `foresight`
and the `uncertainty` of the saving.
"""
