"""The water to hold in reserve against a forecast's error, at a chosen risk."""

import numpy as np

from mpcd_models.profile import Floats

TAIL = 0.1
"""The share of errors from which the rarer ones are judged."""
PRESUMED_ERROR = 0.04
"""Mean error as a share of peak demand, until errors have been seen."""


def reserve_m3(errors_m3: Floats, steps_a_day: int, mean_m3: float, risk: float) -> float:
    """What the size of the next error exceeds with probability `risk`.

    `errors_m3` has one error of cumulative demand for each step, the latest last. `mean_m3` is the
    mean size that is presumed for them. Beyond the worst tenth, errors are taken to thin out
    exponentially:

        reserve = q + mean(error - q | error > q) ln(TAIL / risk),   q = quantile(1 - TAIL)

    A bad last day raises it at once, and a presumed error counts for as much as half a day.
    """
    sizes_m3, rarity = np.abs(errors_m3), -np.log(risk)
    presumed_m3 = mean_m3 * rarity
    if not len(sizes_m3):
        return float(presumed_m3)
    edge_m3 = np.quantile(sizes_m3, 1 - TAIL)
    excess_m3 = (sizes_m3[sizes_m3 >= edge_m3] - edge_m3).mean()
    seen_m3 = max(
        edge_m3 + excess_m3 * np.log(TAIL / risk), sizes_m3[-steps_a_day:].mean() * rarity
    )
    trust = len(sizes_m3) / (len(sizes_m3) + steps_a_day / 2)
    return float(max(seen_m3, trust * seen_m3 + (1 - trust) * presumed_m3))
