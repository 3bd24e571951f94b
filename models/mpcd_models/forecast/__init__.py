"""Demand forecasts from a zone's own history.

learned   the default: it learns from the `features` of a series laid on the local clock's `grid`
naive     the mean of the last weeks, which also stands in where there is too little to learn from
reserve   the water to hold back against a forecast's error
"""

from mpcd_models.forecast.naive import NDF_WEEKS, WEEK_S, Forecast, ndf

__all__ = ["HISTORY_S", "NDF_WEEKS", "WEEK_S", "Forecast", "ndf"]

HISTORY_S = 56 * WEEK_S
"""How far back a forecast looks. It then has seen each season once, and more gains nothing."""
