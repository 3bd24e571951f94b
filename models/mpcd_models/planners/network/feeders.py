"""The pumps and valves that fill one zone, whose runs are chosen together."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.hydraulics.influence import NO_TANK, Influence
from mpcd_models.planners.linear.plant import MOST_STATES
from mpcd_models.planners.linear.rounding import downstream_first
from mpcd_models.plant import Plant
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.limits import Quantity


@dataclass(frozen=True)
class Feeders:
    group: PumpGroup
    tanks: tuple[int, ...]
    """None for pumps that only keep up a pressure."""

    @cached_property
    def settings(self) -> Floats:
        """[state, decision of the group]. The first state has all off."""
        off = np.zeros(max(self.group.decisions) + 1)
        states = self.group.candidates([], {})
        return np.array([self.group.applied(s, off)[self.group.decisions] for s in states])

    @cached_property
    def counts(self) -> Ints:
        """[state, kind]"""
        return self._by_kind(self.settings > 0).astype(int)

    def _by_kind(self, values: Bools) -> Floats:
        firsts = np.cumsum([0, *map(len, self.group.kinds[:-1])])
        return np.add.reduceat(values.astype(float), firsts, axis=1)

    def states_in(self, decided: Floats) -> Ints:
        """The nearest to each row of decisions."""
        own = decided[:, self.group.decisions]
        counts = np.abs(self._by_kind(own > 0)[:, None] - self.counts).sum(axis=2)
        speeds = np.abs(own.sum(axis=1)[:, None] - self.settings.sum(axis=1))
        return np.asarray((10 * counts + speeds).argmin(axis=1))


def _sharing_meters(found: list[Feeders], meters: Iterable[Quantity]) -> list[Feeders]:
    """Two tanks' feeders on one meter are joined if they are few, so that they can take turns."""
    for meter in (set(q.added) for q in meters if q.series == "power_kw"):
        own = [f for f in found if meter.intersection(f.group.decisions)]
        tanks = tuple(sorted({k for f in own for k in f.tanks}))
        if len(own) > 1 and len(tanks) <= 2 and prod(len(f.settings) for f in own) <= MOST_STATES:
            kinds = tuple(kind for f in own for kind in f.group.kinds)
            speeds = tuple(speed for f in own for speed in f.group.min_speeds)
            found = [f for f in found if f not in own] + [Feeders(PumpGroup(kinds, speeds), tanks)]
    return found


def feeders_of(
    plant: Plant, groups: list[PumpGroup], influence: Influence, meters: Iterable[Quantity]
) -> list[Feeders]:
    """Those furthest downstream come first, since their draw is demand to the others."""
    zone_of = [*plant.zone_of_tanks.argmax(axis=1).tolist(), NO_TANK]
    kinds = (own for group in groups for own in zip(group.kinds, group.min_speeds, strict=True))
    parts: dict[int | str, list[list[tuple[tuple[int, ...], float]]]] = {}
    for kind, least in kinds:
        d = kind[0]
        zone: int | str = zone_of[influence.main_tank[d]]
        if zone == NO_TANK and d < len(plant.pumps):
            zone = plant.stations[d].feeds
        own = parts.setdefault(zone, [[]])
        if own[-1] and prod(len(k) + 1 for k, _ in [*own[-1], (kind, least)]) > MOST_STATES:
            own.append([])
        own[-1].append((kind, least))
    found = [
        Feeders(
            PumpGroup(tuple(kind for kind, _ in part), tuple(least for _, least in part)),
            tuple(k for k in range(len(plant.tanks)) if zone_of[k] == zone),
        )
        for zone, own in parts.items()
        for part in own
    ]
    found = _sharing_meters(found, meters)
    draws_from = np.array(
        [
            [
                a.tanks != b.tanks
                and (influence.inflow_m3h[np.ix_(a.group.decisions, b.tanks)] < 0).any()
                for b in found
            ]
            for a in found
        ]
    )
    return [found[i] for i in downstream_first(draws_from)]
