"""Where each tank is heading, and how soon it could reach a limit.

The guard and the supervisor both go by `hours_to_limit`. The guard asks it of the pumps that are
about to run, and the supervisor of the best that mpcd could command.
"""

import math
from collections.abc import Callable, Mapping, Set

import numpy as np

from mpcd.control.demand.expected import ExpectedDemand
from mpcd.site.site import Site
from mpcd_models.effects import Running
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.outflow import BURST_SLACK
from mpcd_models.estimation.tank import TankEstimate
from mpcd_models.profile import HOUR_S, Floats

LATE_LOOK = 1.2
"""The next reading may take this many samples to come."""
PLANT_LAG_S = 60
"""The lag from the true level to its tag, plus that from a command to a change of flow."""
REACH_SHARES = 0.002, 0.1
"""The least and most of `reach_m3`, as shares of the band. The least allows for noise."""
BURST_LASTS_H = 2
"""Water that is being lost beyond the forecast is expected to go on being lost for so long."""


def next_scan_h(site: Site) -> float:
    return LATE_LOOK * site.control.sample / HOUR_S


def reaction_h(site: Site) -> float:
    """The time to see a low level, find that a pump does not start, and start the next."""
    return stopping_h(site) + site.control.answer_within / HOUR_S


def stopping_h(site: Site) -> float:
    """The time until a stop that is made at the next reading shows in the level."""
    return next_scan_h(site) + PLANT_LAG_S / HOUR_S


def reach_m3(site: Site) -> Floats:
    """[(into, out of), tank]: the volume that pumps can move within `stopping_h`."""
    least_m3, most_m3 = np.outer(REACH_SHARES, site.plant.band_m3)
    return np.asarray((site.effects.fastest_m3h * stopping_h(site)).clip(least_m3, most_m3))


def hours_to_limit(
    room_m3: float, outward_m3h: float, relief_m3: Callable[[float], float] | None = None
) -> float:
    """When a flow uses up the room. `relief_m3(hours)` is how much of it the forecast takes off."""
    if outward_m3h <= 0:
        return math.inf if room_m3 > 0 else 0.0
    hours = max(room_m3, 0) / outward_m3h
    if relief_m3:
        # A peak of demand that ends before the limit is reached puts that off, and so on.
        for _ in range(3):
            hours = (max(room_m3, 0) + max(relief_m3(hours), 0)) / outward_m3h
    return hours


class Outlook:
    """The tanks' net flows and any bursts, as of the last reading."""

    estimate: Estimate

    def __init__(self, site: Site, expected: ExpectedDemand) -> None:
        self._site, self._expected, self._now_s = site, expected, 0.0
        plant = site.plant
        self._zone_of: list[int] = plant.zone_of_tanks.argmax(axis=1).tolist()
        self.burst_m3h = [0.0] * len(plant.zones)
        """By zone: its outflow beyond the forecast during a burst, and else 0."""
        self.switching: Set[str] = frozenset()
        """The links whose last switch may not show yet."""

    def see(self, now_s: float, estimate: Estimate, switched_s: Mapping[str, float]) -> None:
        self._now_s, self.estimate, wait_s = now_s, estimate, self._site.control.answer_within
        self.switching = {link for link, s in switched_s.items() if now_s - s < wait_s}
        if self._site.effects.exact or not self.switching:
            self.burst_m3h = [self._burst_m3h(z) for z in range(len(self.burst_m3h))]

    def _burst_m3h(self, z: int) -> float:
        """Judged by one reading, so the guard acts at once. The alarm waits for more evidence."""
        estimate, usual = self.estimate, self._expected.step(self._now_s, z)
        tanks = [estimate.tanks[name] for name in self._site.plant.zones[z].tanks]
        if not usual or usual.cold or any(tank.measured_m3 is None for tank in tanks):
            return 0.0
        excess_m3h = -usual.now_m3h - sum(tank.net_m3h for tank in tanks)
        for station, sign in self._site.plant.zone_stations[z]:
            if not estimate.delivering.isdisjoint(station.pumps):
                unknown_m3h = 0 if sign > 0 else math.inf  # an unknown flow never suggests a burst
                excess_m3h += sign * estimate.flow_m3h.get(station.name, unknown_m3h)
        slack_m3h = BURST_SLACK * (abs(usual.now_m3h) + usual.mean_m3h) / 2
        slack_m3h += sum(tank.net_error_m3h for tank in tanks)
        return excess_m3h if excess_m3h > slack_m3h / (2 if self.burst_m3h[z] else 1) else 0.0

    def tank(self, k: int) -> TankEstimate:
        return self.estimate.tanks[self._site.plant.tank_names[k]]

    @property
    def running(self) -> Running:
        return Running(self.estimate.delivering, self.estimate.settings)

    def net_m3h(self, k: int, then: Running) -> float:
        """The least net flow into tank k, if the pumps of `then` ran."""
        return self.tank(k).net_m3h + self._site.effects.change_m3h(k, self.running, then)

    def has_burst(self, k: int) -> bool:
        return self.burst_m3h[self._zone_of[k]] > 0

    def relief_m3(self, k: int, hours: float) -> float:
        """How much less tank k's zone is to draw in the coming hours than at the present rate."""
        return self._expected.relief_m3(self._now_s, self._zone_of[k], hours)

    def supply_h(self, k: int) -> float:
        """For how long tank k could serve its own customers at their present rate."""
        site, z = self._site, self._zone_of[k]
        usual = self._expected.step(self._now_s, z)
        if not usual or site.plant.tanks[k].feeds_only:
            return math.inf
        drawn_m3h = (usual.now_m3h + self.burst_m3h[z]) * site.storage.served[z, k]
        return hours_to_limit(self.tank(k).volume_m3 - site.storage.empty_m3[k], drawn_m3h)
