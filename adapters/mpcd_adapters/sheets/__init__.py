"""Tariffs as others publish them."""
