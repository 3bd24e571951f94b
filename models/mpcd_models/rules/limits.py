TOLERANCE_M3 = 0.1
"""Less than any level sensor resolves, more than a solver's rounding."""
