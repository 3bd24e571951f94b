"""Where in each step the groups run, so that they overlap least and meet the cheapest minutes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from mpcd_models.hydraulics.groups import Counts, State
from mpcd_models.planners.network.limits import as_block
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints

SWEEPS = 3
SWITCH, LIMITED_SWITCH = 0.005, 0.05
"""Price of a switch as a share of an hour's mean cost, without and with a limit on starts."""
ABOVE_AIM = (1.0, 1.04, 1.08, 1.15, 1.25, 1.4)
"""Each of these multiples of the planned peak adds to the price, so a miss is spread thin."""
MOST_OFFSETS = 8


@dataclass(frozen=True)
class Mix:
    """What one group does in one step; the arrays are by state, against the main one."""

    states: list[State]
    shares: Floats
    readings: Floats
    power_kw: Floats

    @property
    def counts(self) -> list[Counts]:
        return [counts for counts, _ in self.states]


def staggered(
    trials: Trials,
    mixes: list[list[Mix]],
    centres: Floats,
    befores: list[Counts | None],
    peaks_kw: list[float],
) -> list[list[State]]:
    """[group][slot], from [group][step]. Each group in turn takes its best place among the rest."""
    problem, penalties = trials.problem, trials.penalties
    middles_s = trials.middles_s
    firsts = np.searchsorted(middles_s, problem.edges_s)
    slots = [slice(*firsts[t : t + 2]) for t in range(len(centres))]
    hours, prices = np.diff(trials.slots_s) / HOUR_S, problem.prices.mean_over(trials.slots_s)
    limits = penalties.limits.rates + [
        as_block(peak, kw * factor, 1.0)
        for peak, kw in zip(penalties.limits.peaks, peaks_kw, strict=True)
        for factor in ABOVE_AIM
    ]
    share = LIMITED_SWITCH if penalties.start_limit.binds else SWITCH
    switch = share * penalties.typical_cost / problem.step_hours.sum()
    switch += float(trials.problem.plant.start_costs.mean()) / 2

    # A group that has no place yet counts with its least.
    lengths = np.diff(firsts)
    own = np.array([np.repeat([m.readings.min(axis=0) for m in g], lengths, 0) for g in mixes])
    centre = np.repeat(centres, lengths, axis=0)
    chosen = np.zeros((len(mixes), len(middles_s)), dtype=int)
    sizes = [sum(np.ptp(mix.power_kw.sum(axis=1)) for mix in group) for group in mixes]
    for g in np.argsort(sizes)[::-1].tolist() * (SWEEPS if limits else 1):
        trials.check_time()
        others, options = centre + own.sum(axis=0) - own[g], list[tuple[Ints, Floats]]()
        for mix, here in zip(mixes[g], slots, strict=True):
            switches = np.unique(np.diff(np.delete(chosen[:, here], g, axis=0)).nonzero()[1]) + 1
            rows = np.array(list(_placings(mix.shares, here.stop - here.start, switches)))
            rates = mix.power_kw @ prices[here].T
            if len(rows) > 1:
                readings = others[here] + mix.readings[:, None]
                rates += penalties.rate(limits, middles_s[here], readings)
            options.append((rows, rates[rows, np.arange(rows.shape[1])] @ hours[here]))
        for mix, here, row in zip(
            mixes[g], slots, _cheapest(mixes[g], options, befores[g], switch), strict=True
        ):
            chosen[g, here], own[g, here] = row, mix.readings[row]
    return [
        [mix.states[s] for mix, here in zip(group, slots, strict=True) for s in row[here].tolist()]
        for group, row in zip(mixes, chosen, strict=True)
    ]


def _placings(shares: Floats, slots: int, switches: Ints) -> Iterator[Ints]:
    """The state in each slot, for each order, begun with the step or where another switches."""
    offsets = [0, *switches.tolist()][:MOST_OFFSETS]
    places = (np.arange(slots) + 0.5) / max(slots, 1)
    for order in permutations(range(len(shares))):
        row = np.array(order)[np.searchsorted(np.cumsum(shares[list(order)])[:-1], places)]
        yield from (np.roll(row, by) for by in (offsets if len(shares) > 1 else [0]))


def _cheapest(
    mixes: list[Mix], options: list[tuple[Ints, Floats]], before: Counts | None, switch: float
) -> list[Ints]:
    """One placing for each step, by dynamic programming on the state that a step ends in."""
    best: dict[Counts | None, tuple[float, list[Ints]]] = {before: (0.0, [])}
    for mix, (rows, costs) in zip(mixes, options, strict=True):
        if not rows.size:
            best = {last: (total, [*path, rows[0]]) for last, (total, path) in best.items()}
            continue
        counts = np.array(mix.counts)[rows]
        costs = costs + switch * np.abs(np.diff(counts, axis=1)).sum(axis=(1, 2))
        reached: dict[Counts | None, tuple[float, list[Ints]]] = {}
        for last, (total, path) in best.items():
            entry = np.abs(counts[:, 0] - last).sum(axis=1) if last else 0
            for i, cost in enumerate((total + costs + switch * entry).tolist()):
                end = mix.states[rows[i, -1]][0]
                if end not in reached or cost < reached[end][0]:
                    reached[end] = cost, [*path, rows[i]]
        best = reached
    return min(best.values(), key=lambda item: item[0])[1]
