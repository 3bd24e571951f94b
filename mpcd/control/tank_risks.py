"""Whether the pumps that mpcd can command are able to keep each tank in its band."""

import math
from collections.abc import Callable, Iterator, Mapping, Set
from itertools import compress
from typing import NamedTuple

from mpcd.control.guard.reach import next_scan_h
from mpcd.site.site import Site
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.tank import TankEstimate
from mpcd_models.plant import State, Station, Tank
from mpcd_models.profile import HOUR_S

STRONGER = 1.25
"""A pump without a meter may give this much more than its table says."""
MODEL_LEAD_H = 1 / 6
"""A model's net flow says little of the next hour, so its tanks are watched over less time."""


class Risk(NamedTuple):
    tank: str
    low: bool
    text: str
    plc_may_help: bool = True


class TankRisks:
    def __init__(self, site: Site) -> None:
        self._site, plant = site, site.plant
        self._zones = plant.zone_of_tanks.argmax(axis=1).tolist()
        self._stations = [
            [(station, sign) for station, sign in zip(plant.stations, signs, strict=True) if sign]
            for signs in site.into_tanks.T.tolist()
        ]
        """By tank: each station that fills it (1) or draws it down (-1)."""
        self._feeders: list[list[str]] = [[] for _ in plant.tanks]
        """By tank of a model: the pumps and valves that fill it."""
        if influence := site.influence:
            self._feeders = [
                list(compress(influence.links, m3h > 0)) for m3h in influence.inflow_m3h.T
            ]
        self._since_s: dict[tuple[str, bool], float] = {}

    def find(
        self,
        now_s: float,
        estimate: Estimate,
        held: Mapping[str, float],
        switching: Set[str],
        lead_s: float,
        relief_m3: Callable[[int, float], float],
    ) -> list[Risk]:
        """The tanks that could leave their bands within `lead_s`, whatever mpcd commands.

        `held` are the settings that it cannot change, and `switching` the pumps whose last switch
        may not show yet. `relief_m3(zone, hours)` is how much less than at present the zone is
        forecast to draw in that time.
        """
        risks, since_s = [], {}
        for k, tank in enumerate(self._site.plant.tanks):
            seen = estimate.tanks[tank.name]
            unsettled = any(not switching.isdisjoint(s.pumps) for s, _ in self._stations[k])
            for low in (True, False):
                helps = not (low and self._all_in_use(k, seen, held))
                side = "below its minimum" if low else "above its maximum"
                if not unsettled and (words := self._at_once(tank, k, seen, held, low)):
                    risks.append(Risk(tank.name, low, f"{words} {side}", helps))
                elif self._in_time(tank, k, estimate, held, low, lead_s / HOUR_S, relief_m3):
                    # A flow or a level may lag behind a switch for a sample or two.
                    since_s[tank.name, low] = began_s = self._since_s.get((tank.name, low), now_s)
                    if now_s - began_s >= self._site.control.answer_within:
                        verb = "fall" if low else "rise"
                        text = f"would {verb} {side} with the pumps that mpcd can command"
                        risks.append(Risk(tank.name, low, text, helps))
        self._since_s = since_s
        return risks

    def _all_in_use(self, k: int, seen: TankEstimate, held: Mapping[str, float]) -> bool:
        """Whether the guard can give a model's tank all that the PLC could. To hand back would
        then only take every other tank off its plan."""
        watched = bool(self._feeders[k]) and seen.measured_m3 is not None
        return watched and held.keys().isdisjoint(self._feeders[k])

    def _at_once(
        self, tank: Tank, k: int, seen: TankEstimate, held: Mapping[str, float], low: bool
    ) -> str | None:
        """The guard has had its chance, or cannot see."""
        if not low and self._site.network and not self._stuck_on(k, held):
            return None  # a model's tank may rest full
        room_m3, least_m3, most_m3, outward_m3h = _towards_limit(tank, seen, low)
        if seen.measured_m3 is None:
            return "may be" if least_m3 < 0 else None
        sure_m3h = outward_m3h - seen.net_error_m3h
        crossing = sure_m3h > 0 and room_m3 < sure_m3h * next_scan_h(self._site)
        if crossing or (most_m3 < 0 < outward_m3h):
            return "is falling" if low else "is rising"
        return None

    def _stuck_on(self, k: int, held: Mapping[str, float]) -> bool:
        return any(held.get(pump) for s, sign in self._stations[k] if sign > 0 for pump in s.pumps)

    def _in_time(
        self,
        tank: Tank,
        k: int,
        estimate: Estimate,
        held: Mapping[str, float],
        low: bool,
        lead_h: float,
        relief_m3: Callable[[int, float], float],
    ) -> bool:
        seen = estimate.tanks[tank.name]
        _, room_m3, _, outward_m3h = _towards_limit(tank, seen, low)
        outward_m3h -= seen.net_error_m3h
        if outward_m3h <= 0 or outward_m3h * lead_h < room_m3:
            return False
        if self._site.network:
            if not low and not self._stuck_on(k, held):
                return False
            lead_h = lead_h if held.keys() & self._feeders[k] else min(lead_h, MODEL_LEAD_H)
        outward_m3h -= sum(self._spare_m3h(k, estimate, held, low))
        if outward_m3h <= 0:
            return False
        # A peak of demand that the plan has stored water for is no risk.
        return any(
            room_m3
            < outward_m3h * hours - max((1 if low else -1) * relief_m3(self._zones[k], hours), 0)
            for hours in (lead_h * quarter / 4 for quarter in (1, 2, 3, 4))
        )

    def _spare_m3h(
        self, k: int, estimate: Estimate, held: Mapping[str, float], low: bool
    ) -> Iterator[float]:
        """By station: how much it could yet do against the limit. The guard starts only feeders."""
        for station, sign in self._stations[k]:
            present = station.state_of(estimate.delivering, estimate.settings)
            if low and sign > 0:
                yield _change_m3h(station, held, present, max)
            elif (sign > 0) != low:
                yield _change_m3h(station, held, present, min) * -(1 if low else STRONGER)


def _towards_limit(tank: Tank, seen: TankEstimate, low: bool) -> tuple[float, float, float, float]:
    """The likely, least and most room to the limit, and the flow towards it."""
    if low:
        rooms_m3 = (m3 - tank.min_m3 for m3 in (seen.volume_m3, seen.low_m3, seen.high_m3))
    else:
        rooms_m3 = (tank.max_m3 - m3 for m3 in (seen.volume_m3, seen.high_m3, seen.low_m3))
    likely_m3, least_m3, most_m3 = rooms_m3
    return likely_m3, least_m3, most_m3, -seen.net_m3h if low else seen.net_m3h


def _change_m3h(
    station: Station,
    held: Mapping[str, float],
    present: State,
    extreme: Callable[[list[float]], float],
) -> float:
    """From the present flow to the most or least. Any one of a model's pumps may be enough."""
    if math.isnan(station.capacity_m3h):
        could = float(extreme([held.get(p, s) > 0 for p in station.pumps for s in (0, 1)]))
        return 0.0 if could == bool(present.pumps) else math.inf if could else -math.inf
    flow_m3h = sum(extreme([s.flow_m3h for s in g.states_with(held)]) for g in station.groups)
    return flow_m3h - present.flow_m3h
