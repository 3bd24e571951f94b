"""Chlorine and water age, and the search for tank settings that raise them."""
