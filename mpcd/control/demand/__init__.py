"""Demand: measured by `balance` or the `twin`, forecast, and given `margins` for being wrong."""
