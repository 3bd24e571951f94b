"""Which pumps interact, which are identical, and which combinations are worth measuring.

After McCormick and Powell 2004, steps 2 to 5 of their linearisation.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.profile import Bools, Floats

INTERACTION = 0.03
"""Two decisions interact if one changes the other's flow by this share."""
VALVE_INTERACTION, VALVE_TRIES, VALVE_TESTS = 0.3, 8, 80
"""Or if one changes a valve's effect by this share, in so many random states or tests in all."""
LIKENESS = 0.02
MOST_KINDS = 6
"""In a group. Weaker interactions than those that fill it are left to recalibration."""
MOST_LISTED = 24
"""A group with more combinations has only those near its present ones measured."""
SPEED_LEVELS, SPEED_NUDGE = 4, 0.03

Counts = tuple[int, ...]
"""How many pumps of each kind run."""
State = tuple[Counts, float]
"""With the speed that those with a drive share."""


@dataclass(frozen=True)
class PumpGroup:
    kinds: tuple[tuple[int, ...], ...]
    """Each lists decisions that can stand in for each other; the thriftiest kind comes first."""
    min_speeds: tuple[float, ...]

    @property
    def decisions(self) -> list[int]:
        return [decision for kind in self.kinds for decision in kind]

    def counts_in(self, decided: Floats | Bools) -> Counts:
        return tuple(int(np.count_nonzero(decided[list(kind)])) for kind in self.kinds)

    def state_in(self, decided: Floats) -> State:
        driven = [
            decided[d]
            for kind, least in zip(self.kinds, self.min_speeds, strict=True)
            for d in kind
            if least < 1 and decided[d]
        ]
        return self.counts_in(decided), round(float(np.mean(driven)), 3) if driven else 1.0

    def applied(self, state: State, decided: Floats) -> Floats:
        """A copy of `decided` with this group in `state`, on the first pumps of each kind."""
        decided = decided.copy()
        for kind, least, count in zip(self.kinds, self.min_speeds, state[0], strict=True):
            decided[list(kind)] = [max(state[1], least)] * count + [0] * (len(kind) - count)
        return decided

    def parted(self, held: Floats) -> "PumpGroup":
        """A pump that is ever held, by `held[slot, decision]`, can stand in for no other."""
        free, kinds = np.isnan(held), list[tuple[tuple[int, ...], float]]()
        for kind, least in zip(self.kinds, self.min_speeds, strict=True):
            if rest := tuple(d for d in kind if free[:, d].all()):
                kinds.append((rest, least))
            kinds += [((d,), least if free[:, d].any() else 1.0) for d in kind if d not in rest]
        return PumpGroup(tuple(kind for kind, _ in kinds), tuple(least for _, least in kinds))

    def candidates(self, present: Iterable[State], held: Mapping[int, float]) -> list[State]:
        """Beside those `present`, only states that leave the `held` decisions as they are."""
        states = dict.fromkeys(present)
        ranges = [range(len(kind) + 1) for kind in self.kinds]
        few = prod(map(len, ranges)) <= MOST_LISTED
        near = {step for counts, _ in states for step in self._neighbours(counts)}
        speeds = {speed + nudge for _, speed in states for nudge in (-SPEED_NUDGE, SPEED_NUDGE)}
        for counts in product(*ranges) if few else sorted({*self._ladder(), *near}):
            counts = tuple(
                int(held[kind[0]] > 0) if kind[0] in held else n
                for kind, n in zip(self.kinds, counts, strict=True)
            )
            least = min((m for m, n in zip(self.min_speeds, counts, strict=True) if n), default=1.0)
            levels = {*np.linspace(least, 1, SPEED_LEVELS).tolist(), *speeds}
            states |= {(counts, round(s, 3)): None for s in sorted(levels) if least <= s <= 1}
        return list(states)

    def _ladder(self) -> Iterator[Counts]:
        """From none to all, one more at a time."""
        for total in range(len(self.decisions) + 1):
            running = set(self.decisions[:total])
            yield tuple(len(running.intersection(kind)) for kind in self.kinds)

    def _neighbours(self, counts: Counts) -> Iterator[Counts]:
        for (i, kind), change in product(enumerate(self.kinds), (-1, 1)):
            if 0 <= counts[i] + change <= len(kind):
                yield (*counts[:i], counts[i] + change, *counts[i + 1 :])


def combined(groups: list[PumpGroup], states: Iterable[State]) -> Floats:
    """The decisions that put each group in its state."""
    decided: Floats = np.zeros(sum(len(group.decisions) for group in groups))
    for group, state in zip(groups, states, strict=True):
        decided = group.applied(state, decided)
    return decided


def find_groups(calibration: Calibration) -> list[PumpGroup]:
    """By running each pump alone and each pair that shares a zone, in the middle of the horizon."""
    grid, tests, kinds = calibration.grid, _PumpTests(calibration), list[list[int]]()
    for decision in range(len(grid.decisions)):
        if like := next((kind for kind in kinds if tests.identical(kind[0], decision)), None):
            like.append(decision)
        else:
            kinds.append([decision])
    clusters = {kind[0]: [kind] for kind in kinds}
    strengths = [(tests.interaction(a, b), a, b) for a, b in combinations(clusters, 2)]

    def join(a: int, b: int) -> None:
        one, other = clusters[a], clusters[b]
        if one is not other and len(one) + len(other) <= MOST_KINDS:
            one += other
            clusters.update({kind[0]: one for kind in other})

    for strength, a, b in sorted(strengths, reverse=True):
        if strength > INTERACTION:
            join(a, b)
    for valve in range(len(grid.problem.plant.pumps), len(grid.decisions)):
        if len(clusters[valve]) == 1 and (partner := tests.partner(valve, kinds)) is not None:
            join(partner, valve)
    ordered = [
        sorted(cluster, key=lambda kind: tests.kwh_per_m3(kind[0]))
        for first, cluster in clusters.items()
        if cluster[0][0] == first
    ]
    return [
        PumpGroup(tuple(map(tuple, group)), tuple(float(grid.min_speed[kind[0]]) for kind in group))
        for group in ordered
    ]


def _with(decided: Floats, decisions: list[int], setting: float) -> Floats:
    return np.where(np.isin(np.arange(len(decided)), decisions), setting, decided)


class _PumpTests:
    """Each toggles a decision or two, from all pumps off and all valves open."""

    def __init__(self, calibration: Calibration) -> None:
        grid = calibration.grid
        self._problem, self._wiring = grid.problem, calibration.gauges.wiring
        self._calibration, self._pumps = calibration, len(grid.problem.plant.pumps)
        self._rest = np.r_[np.zeros(self._pumps), np.ones(len(grid.decisions) - self._pumps)]

    def _measure(self, *toggled: int) -> Snapshot | None:
        decided = self._rest.copy()
        decided[list(toggled)] = 1 - decided[list(toggled)]
        return self._calibration.snapshot(len(self._problem.step_hours) // 2, decided, held=False)

    def _flow_m3h(self, pump: int, *toggled: int) -> float:
        snapshot = self._measure(*toggled)
        return max(float(snapshot.flow_m3h[pump]), 0) if snapshot else 0.0

    def identical(self, a: int, b: int) -> bool:
        one, other, problem = self._measure(a), self._measure(b), self._problem
        if b >= self._pumps or one is None or other is None or one.dead_head[a]:
            return False
        alike = [
            (s.draws_from, s.feeds, s.min_speed, s.start_cost, s.min_run_s, s.min_rest_s)
            for s in (problem.plant.stations[a], problem.plant.stations[b])
        ]
        return (
            alike[0] == alike[1]
            and not any(problem.plant.stations[i].change_limits for i in (a, b))
            and self._wiring(a) == self._wiring(b)
            and problem.max_starts[a] == problem.max_starts[b]
            and np.array_equal(problem.prices.values[:, a], problem.prices.values[:, b])
            and abs(one.power_kw[a] - other.power_kw[b]) <= LIKENESS * one.power_kw[a] / 2
            and abs(one.flow_m3h[a] - other.flow_m3h[b]) <= LIKENESS * one.flow_m3h[a] / 2
            and np.abs(one.inflow_m3h - other.inflow_m3h).max() <= LIKENESS * one.flow_m3h[a]
        )

    def interaction(self, a: int, b: int) -> float:
        pumps, stations = [d for d in (a, b) if d < self._pumps], self._problem.plant.stations
        zones = [{stations[p].draws_from, stations[p].feeds} for p in pumps]
        if not zones or not zones[0] & zones[-1]:
            return 0.0
        pairs = [(self._flow_m3h(p, p), self._flow_m3h(p, a, b)) for p in pumps]
        return max(abs(alone - both) / max(alone, both, 1e-3) for alone, both in pairs)

    def partner(self, valve: int, kinds: list[list[int]]) -> int | None:
        """The kind on which the valve's effect depends most, if it does.

        A valve may change no pump's flow, and yet be what supplies a zone while that pump is off.
        """
        random, grid, gauges = (
            np.random.default_rng(0),
            self._calibration.grid,
            self._calibration.gauges,
        )
        others = [kind for kind in kinds if kind != [valve]]

        def effect(t: int, decided: Floats) -> Floats:
            """On each tank's inflow, and on the number of limits that are broken."""
            seen = (
                self._calibration.snapshot(t, _with(decided, [valve], x), held=False)
                for x in (0, 1)
            )
            rows = [np.r_[s.inflow_m3h, (gauges.headroom(s) < 0).sum()] for s in seen if s]
            return (
                rows[1] - rows[0] if len(rows) == 2 else np.zeros(len(grid.problem.plant.tanks) + 1)
            )

        tries = range(min(VALVE_TRIES, VALVE_TESTS // len(kinds) + 1) if others else 0)
        places = [
            (
                random.integers(len(self._problem.step_hours)),
                1.0 * (random.random(len(self._rest)) < 0.5),
            )
            for _ in tries
        ]
        effects = np.array(
            [
                [[effect(int(t), _with(decided, kind, x)) for x in (0, 1)] for kind in others]
                for t, decided in places
            ]
        )
        if not effects.size:
            return None
        sizes = np.r_[np.full(effects.shape[-1] - 1, max(np.abs(effects[..., :-1]).max(), 1)), 1]
        shares = (np.abs(np.diff(effects, axis=2)) / sizes).clip(0, 1).max(axis=(2, 3))
        return others[shares.sum(axis=0).argmax()][0] if shares.max() > VALVE_INTERACTION else None

    def kwh_per_m3(self, decision: int) -> float:
        alone = self._measure(decision)
        if decision >= self._pumps or alone is None:
            return -np.inf
        flow_m3h = alone.flow_m3h[decision]
        return float(alone.power_kw[decision] / flow_m3h) if flow_m3h > 0 else np.inf
