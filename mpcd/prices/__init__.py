"""Spot prices and carbon intensity, from their sources to the controller."""
