"""Sorting a model's pumps and valves into groups whose runs are chosen together.

Identical pumps are merged into one kind, as in McCormick and Powell 2004. The kinds that fill one
zone are its feeders, and each combination of them is a state.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.influence import NO_TANK, Influence
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.planners.linear.plant import MOST_STATES
from mpcd_models.planners.linear.rounding import downstream_first
from mpcd_models.planners.network.trials import Trials
from mpcd_models.plant import Plant
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Quantity
from mpcd_models.trajectory import Trajectory

LIKENESS = 0.01
"""Pumps count as identical if their flows and powers differ by no more than this share."""
SPEED_LEVELS = 4
"""Drives are planned at this many speeds, from the least to the full one."""


class Kind(NamedTuple):
    """Pumps that can stand in for each other, or one valve."""

    decisions: tuple[int, ...]
    min_speed: float


def find_kinds(trials: Trials, probe: Probe, run: Trajectory) -> list[Kind]:
    """Runs each pump alone, at the levels that `run` has in the middle of the horizon.

    Kinds between the same two zones come together, with the one that takes least energy first.
    """
    assert run.service
    problem, stations = trials.problem, trials.problem.plant.stations
    t, decisions = len(problem.step_hours) // 2, np.arange(len(trials.decisions))
    second = int(problem.edges_s[t : t + 2].mean())
    volume_m3 = np.maximum(run.volume_at(np.array([second]))[0], problem.plant.min_m3)
    automatic = run.service.automatic[np.searchsorted(run.edges_s, second, "right") - 1]
    alone = []
    for p in range(len(stations)):
        trials.check_time()
        settings = trials.link_settings(
            1.0 * ((decisions == p) | (decisions >= len(stations))), None
        )
        alone.append(probe.solve(second, settings, volume_m3, automatic))

    def terms(p: int) -> tuple[object, ...]:
        s, prices = stations[p], problem.prices.values[:, p].tolist()
        rules = s.min_speed, s.start_cost, s.min_run_s, s.min_rest_s, problem.max_starts[p]
        return s.draws_from, s.feeds, rules, prices, trials.penalties.gauges.wiring(p)

    def identical(a: int, b: int) -> bool:
        one, other = alone[a], alone[b]
        if not (one and other) or one.dead_head[a] or terms(a) != terms(b):
            return False
        return bool(
            not (stations[a].change_limits or stations[b].change_limits)
            and abs(one.power_kw[a] - other.power_kw[b]) <= LIKENESS * one.power_kw[a]
            and abs(one.flow_m3h[a] - other.flow_m3h[b]) <= LIKENESS * one.flow_m3h[a]
            and np.abs(one.inflow_m3h - other.inflow_m3h).max() <= 2 * LIKENESS * one.flow_m3h[a]
        )

    def place(p: int) -> tuple[int, float]:
        zones, seen = [(s.draws_from, s.feeds) for s in stations], alone[p]
        kwh_m3 = seen.power_kw[p] / seen.flow_m3h[p] if seen and seen.flow_m3h[p] > 0 else np.inf
        return zones.index(zones[p]), kwh_m3

    twins: dict[int, list[int]] = {}
    for p in range(len(stations)):
        twins.setdefault(next((first for first in twins if identical(first, p)), p), []).append(p)
    pumps = [Kind(tuple(twins[p]), stations[p].min_speed) for p in sorted(twins, key=place)]
    return [Kind((valve,), 1.0) for valve in decisions[len(stations) :].tolist()] + pumps


def parted(kinds: list[Kind], held: Floats) -> list[Kind]:
    """With each pump that `held[slot, decision]` ever holds in a kind of its own."""
    free, found = np.isnan(held), list[Kind]()
    for decisions, least in kinds:
        if rest := tuple(d for d in decisions if free[:, d].all()):
            found.append(Kind(rest, least))
        found += [
            Kind((d,), least if free[:, d].any() else 1.0) for d in decisions if d not in rest
        ]
    return found


@dataclass(frozen=True)
class Feeders:
    kinds: tuple[Kind, ...]
    tanks: tuple[int, ...]
    """Empty for pumps that only keep up a pressure."""

    @cached_property
    def decisions(self) -> list[int]:
        return [d for kind in self.kinds for d in kind.decisions]

    @cached_property
    def settings(self) -> Floats:
        """[state, own decision]. The first state has all off, and drives share one speed."""
        sizes = [len(kind.decisions) for kind in self.kinds]
        least = np.repeat([kind.min_speed for kind in self.kinds], sizes)
        rows = []
        for counts in product(*(range(size + 1) for size in sizes)):
            on = np.concatenate(
                [np.arange(size) < n for size, n in zip(sizes, counts, strict=True)]
            )
            speeds = np.unique(np.linspace(least[on].min(initial=1), 1, SPEED_LEVELS).round(3))
            rows += [on * np.maximum(speed, least) for speed in speeds]
        return np.array(rows)

    @cached_property
    def counts(self) -> Ints:
        """[state, kind]: how many run."""
        return self._count(self.settings)

    def _count(self, settings: Floats) -> Ints:
        firsts = np.cumsum([0, *(len(kind.decisions) for kind in self.kinds[:-1])])
        return np.add.reduceat((settings > 0).astype(int), firsts, axis=1)

    def states_in(self, decided: Floats) -> Ints:
        """The nearest state to each row of a timetable."""
        own = decided[:, self.decisions]
        counts = np.abs(self._count(own)[:, None] - self.counts).sum(axis=2)
        speeds = np.abs(own.sum(axis=1)[:, None] - self.settings.sum(axis=1))
        return np.asarray((10 * counts + speeds).argmin(axis=1))


def feeders_of(
    plant: Plant, kinds: list[Kind], influence: Influence, meters: Iterable[Quantity]
) -> list[Feeders]:
    """Those furthest downstream come first, since their draw is demand to the others."""
    zone_of = [*plant.zone_of_tanks.argmax(axis=1).tolist(), NO_TANK]
    parts: dict[int | str, list[list[Kind]]] = {}
    for kind in kinds:
        d = kind.decisions[0]
        zone: int | str = zone_of[influence.main_tank[d]]
        if zone == NO_TANK and d < len(plant.pumps):
            zone = plant.stations[d].feeds
        own = parts.setdefault(zone, [[]])
        if own[-1] and prod(len(k.decisions) + 1 for k in [*own[-1], kind]) > MOST_STATES:
            own.append([])
        own[-1].append(kind)
    found = [
        Feeders(tuple(part), tuple(k for k in range(len(plant.tanks)) if zone_of[k] == zone))
        for zone, own in parts.items()
        for part in own
    ]
    found = _sharing_meters(found, meters)

    def draws(a: Feeders, b: Feeders) -> bool:
        drawn = influence.inflow_m3h[np.ix_(a.decisions, b.tanks)] < 0
        return a.tanks != b.tanks and bool(drawn.any())

    return [
        found[i] for i in downstream_first(np.array([[draws(a, b) for b in found] for a in found]))
    ]


def _sharing_meters(found: list[Feeders], meters: Iterable[Quantity]) -> list[Feeders]:
    """Two tanks' feeders on one meter are joined if they are few, so that they can take turns."""
    for meter in (set(q.added) for q in meters if q.series == "power_kw"):
        own = [f for f in found if meter.intersection(f.decisions)]
        tanks = tuple(sorted({k for f in own for k in f.tanks}))
        if len(own) > 1 and len(tanks) <= 2 and prod(len(f.settings) for f in own) <= MOST_STATES:
            kinds = tuple(kind for f in own for kind in f.kinds)
            found = [f for f in found if f not in own] + [Feeders(kinds, tanks)]
    return found
