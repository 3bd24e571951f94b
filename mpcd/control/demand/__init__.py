"""Demand: measured by mass balance, forecast, and given margins for the forecast's error."""
