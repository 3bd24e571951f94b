"""Pump states from records."""
