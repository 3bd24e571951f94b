"""Demand forecasts from a zone's own history."""

from mpcd_models.forecast.naive import NDF_WEEKS, WEEK_S, Forecast, ndf

__all__ = ["HISTORY_S", "NDF_WEEKS", "WEEK_S", "Forecast", "ndf"]

HISTORY_S = 56 * WEEK_S
"""How far back a forecast looks. It then has seen each season once, and more gains nothing."""
