"""Tariffs, meters, each kind of charge, and the bill."""
