"""A problem's limits, sorted by how a search on a network meets them.

The tanks' bands and the sources' greatest flows are not among them: `Penalties` has the first as
arrays, and `Gauges` follows the second together with the pressures.
"""

from dataclasses import replace

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.rules import tank_band
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import PeakLimit, RateLimit, SumLimit, VolumeLimit


class NetworkLimits:
    def __init__(self, problem: Problem) -> None:
        own = [x for x in limits_of(problem) if x.name not in (*tank_band.KINDS, "source_flow")]
        self.rates = [limit for limit in own if isinstance(limit, RateLimit)]
        self.peaks = [limit for limit in own if isinstance(limit, PeakLimit)]
        self.sums = [x for x in own if isinstance(x, SumLimit) and not isinstance(x, PeakLimit)]
        self.volumes = [
            replace(limit, bound=limit.bound + limit.side * limit.tolerance)
            for limit in own
            if isinstance(limit, VolumeLimit)
        ]
        self.quantities = [limit.quantity for limit in own if not isinstance(limit, VolumeLimit)]
        self.charges = [limit for limit in own if limit.priority is None]
        self.ranked = len(self.charges) < len(own)
        """Whether there is any rule or margin."""
        ends = [np.zeros(0, int), *(x.seconds.ravel() for x in self.sums)]
        self.sum_edges_s = np.concatenate([*ends, *(limit.edges_s for limit in self.volumes)])
        """Where water or energy starts or stops counting towards a limit."""
