"""From the LP's shares to starts and stops: one group after another is given whole runs."""

from collections.abc import Iterator, Set
from itertools import pairwise

import numpy as np

from mpcd_models.planners.city.corridor import states_within
from mpcd_models.planners.city.duties import Duties, downstream_first, held
from mpcd_models.planners.city.limits import (
    END,
    RULE,
    SUPPLY,
    Limit,
    dearest_m3,
    tank_limits,
    with_room,
)
from mpcd_models.planners.city.pumping import Pumping
from mpcd_models.planners.city.runs import Quota, Task, cheapest_states, cost_of
from mpcd_models.planners.city.steps import counts, during, slot_edges_s, slot_s
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.schedule import Schedule
from mpcd_models.violations import TOLERANCE_M3

REACH_SLOTS = 20
"""How far ahead or behind a group may get in one pass, in slots at full flow."""
HASTY_REACH_SLOTS = (2, 4, 8, 20)
TIDY = 0.01
"""A start is taken to cost this share of a slot's pumping, so that none is made for nothing."""
DEARER_STARTS, MOST_TRIES = 6, 16
NO_FLOW_M3H = 0.01
HASTE = 1000.0
"""A run or rest that is too short counts as a breach of this many m3."""


class Layout:
    """Groups that have no runs yet pump their shares of the LP."""

    def __init__(
        self, problem: Problem, duties: Duties, pumping: Pumping, most_kw: Profile | None
    ) -> None:
        self._problem, self._duties = problem, duties
        self._edges_s, self._may_switch = edges_s, may_switch = slot_edges_s(problem)
        self._hours = np.diff(edges_s) / HOUR_S
        self._flow_m3h = pumping.flow_m3h.at(edges_s[:-1])
        self._power_kw = pumping.power_kw.at(edges_s[:-1])
        self._states = np.full(self._flow_m3h.shape, -1)
        self._prices = problem.prices.at(edges_s[:-1])
        self._demand_m3h = problem.demand_m3h.at(edges_s[:-1])
        self._slot_hours = slot_s(problem) / HOUR_S
        self._per_m3 = dearest_m3(problem, duties)
        slot_m3 = duties.flow_m3h.max() * self._slot_hours
        dearest_slot = dearest_m3(problem, duties, self._slot_hours) * slot_m3
        dearest_start = max(station.start_cost for station in problem.plant.stations)
        self._breach = (dearest_slot + dearest_start) / TOLERANCE_M3
        self._limits = tank_limits(problem, edges_s)
        # A hold lasts from the last point of the grid before it to the first after it.
        begins = np.r_[True, may_switch[1:]]
        grid_s = np.r_[edges_s[:-1][begins], edges_s[-1]]
        self._held = held(problem, grid_s, 0 if may_switch[0] else grid_s[1])[begins.cumsum() - 1]
        self._allowed = duties.allowed(self._held)
        planned_kw = most_kw.at(edges_s[:-1]) if most_kw else self._power_kw
        self._planned_kw = np.where(np.isfinite(planned_kw), planned_kw, self._power_kw)
        self._claimed_kw = np.zeros_like(planned_kw)
        """What each group draws, or may draw at any moment once it has runs."""
        if most_kw:
            used = np.isfinite(planned_kw) & (self._flow_m3h > NO_FLOW_M3H)
            self._claimed_kw[used] = planned_kw[used]
        self._start_prices: dict[int, Floats] = {}
        self._order = [g for i in downstream_first(problem.plant) for g in duties.groups_of(i)]

    def lay(self, deadline: Deadline) -> None:
        """A first pass, in which each group leaves room for the next. If late, it hurries."""
        limits = with_room(self._problem, self._limits, 3 * self._per_m3 / self._breach)
        for g in self._order:
            own = self._duties.of_group[g]
            steady = np.isclose(
                self._flow_m3h[:, g, None], self._duties.flow_m3h[own], atol=NO_FLOW_M3H
            )
            steady = (steady & self._allowed[:, own]).all(axis=0)
            states = np.full(len(self._hours), steady.argmax())
            if not steady.any() or self._too_many_starts(g, states).any():
                task = self._task(g, limits)
                states = self._runs(g, task, np.inf) if deadline() > 0 else self._hasty(g, task)
            self._set(g, states)

    def improve(self, deadline: Deadline, troubled: Set[str]) -> None:
        """Groups at `troubled` tanks, sources or pumps come first.

        Those that never switch seldom gain, unless there is a limit to mend.
        """
        at_fault = [
            not troubled.isdisjoint([s.feeds, s.draws_from, *group.pumps])
            for s in self._problem.plant.stations
            for group in s.groups
        ]
        for g in sorted(self._order, key=lambda g: not at_fault[g]):
            if deadline() > 0 and (troubled or np.ptp(self._states[:, g])):
                task = self._task(g, self._limits)
                # The search is not exact, so it may miss the runs that the group has.
                both = self._states[:, g].copy(), self._runs(g, task, task.haste)
                self._set(g, both[int(np.argmin([self._cost(g, task, own) for own in both]))])

    def begin_with(self, head: Schedule) -> None:
        """Keeps to `head` for as long as it lasts, from the next pass on."""
        seconds = self._edges_s[self._edges_s < head.duration_s]
        columns = [head.links.index(link) for link in self._problem.plant.links]
        self._held[: len(seconds)] = head.settings.at(seconds)[:, columns]
        self._allowed = self._duties.allowed(self._held)
        for g, own in enumerate(self._duties.of_group):
            begun = self._allowed[: len(seconds), own].argmax(axis=1)
            self._set(g, np.r_[begun, self._states[len(seconds) :, g]])

    def schedule(self) -> Schedule:
        duties = self._duties
        on = np.hstack([running[self._states[:, g]] for g, running in enumerate(duties.running)])
        settings = np.where(np.isnan(self._held), on, self._held)
        return Schedule.from_steps(self._problem.plant.pumps, self._edges_s, settings)

    def _set(self, g: int, states: Ints) -> None:
        duties = self._duties
        self._states[:, g] = states
        self._flow_m3h[:, g] = duties.flow_m3h[duties.idle[g] + states]
        self._power_kw[:, g] = self._claimed_kw[:, g] = duties.power_kw[duties.idle[g] + states]

    def _cost(self, g: int, task: Task, states: Ints) -> float:
        station = self._problem.plant.stations[self._duties.group_station[g]]
        excess = float(self._too_many_starts(g, states).max())
        return cost_of(task, states, station.start_cost) + task.haste * excess

    def _runs(self, g: int, task: Task, dearest_start: float) -> Ints:
        """Starts are made dearer, up to the last one too many, until they keep their limit."""
        tidy = TIDY * self._per_m3 * task.volume_m3.max()
        station = self._problem.plant.stations[self._duties.group_station[g]]
        prices = self._start_prices.setdefault(g, np.full(len(self._hours), tidy))
        np.minimum(prices, dearest_start, out=prices)
        for _ in range(MOST_TRIES):
            states = cheapest_states(task, prices + station.start_cost)
            excess = np.flatnonzero(self._too_many_starts(g, states))
            if not len(excess) or prices[excess[-1]] >= dearest_start:
                break
            raised = prices[: excess[-1] + 1]
            raised[:] = np.minimum(raised * DEARER_STARTS, dearest_start)
        return states

    def _hasty(self, g: int, task: Task) -> Ints:
        """The corridor is widened until the starts keep their limit."""
        dearer = task.cost - task.cost.min(axis=1, keepdims=True)
        usable = dearer <= self._per_m3 * task.volume_m3.max(axis=1, keepdims=True) * 1.001
        # The state that its share needs is usable at any price.
        spare_m3 = task.volume_m3 - ((self._flow_m3h[:, g] - NO_FLOW_M3H) * self._hours)[:, None]
        spare_m3[(spare_m3 < 0) | np.isinf(task.cost)] = np.inf
        usable |= np.isfinite(spare_m3) & (spare_m3 == spare_m3.min(axis=1, keepdims=True))
        for slots in HASTY_REACH_SLOTS:
            states = states_within(task, usable, slots * task.volume_m3.max())
            if not self._too_many_starts(g, states).any():
                break
        return states

    def _too_many_starts(self, g: int, states: Ints) -> Floats:
        """By slot, how far past their limits the pumps are."""
        problem, on = self._problem, self._duties.running[g][states]
        pumps = [problem.plant.pumps[p] for p in self._duties.pumps[g]]
        first = [pump in problem.past.running for pump in pumps] if problem.past else on[-1]
        so_far = (on & ~np.vstack([first, on[:-1]])).cumsum(axis=0)
        allowed = [problem.starts_allowed(pump, self._edges_s[:-1]) for pump in pumps]
        return np.asarray((so_far.T - allowed).clip(0).sum(axis=0))

    def _task(self, g: int, limits: list[Limit]) -> Task:
        problem, duties = self._problem, self._duties
        station = problem.plant.stations[duties.group_station[g]]
        flow_m3h, running = duties.flow_m3h[duties.of_group[g]], duties.running[g]
        starts = (~running[:, None] & running[None, :]).sum(axis=2)
        before = None
        if problem.past:
            on = [problem.plant.pumps[p] in problem.past.running for p in duties.pumps[g]]
            before = int((running != on).sum(axis=1).argmin())
        haste = HASTE * END * self._breach
        cost = self._charges(g) + self._breaches(g)
        cost[~self._allowed[:, duties.of_group[g]]] = np.inf
        finer = min(len(flow_m3h) - 1, 4)
        return Task(
            self._edges_s,
            self._may_switch,
            np.outer(self._hours, flow_m3h),
            cost,
            *self._tank_penalties(g, limits),
            list(self._quotas(g)),
            starts,
            np.maximum((starts > 0) * station.min_run_s, (starts.T > 0) * station.min_rest_s),
            haste,
            before,
            np.cumsum(self._flow_m3h[:, g] * self._hours),
            flow_m3h.max() * self._slot_hours / finer,
            REACH_SLOTS * finer,
        )

    def _others(self, g: int, per_station: Floats, values: Floats, laid: bool = False) -> Floats:
        """By slot, a weighted sum over the other groups; with `laid`, over those that have runs."""
        weights = per_station[self._duties.group_station] * (self._states[0] >= 0 if laid else 1)
        weights[g] = 0
        used = np.flatnonzero(weights)
        return np.asarray(values[:, used] @ weights[used])

    def _among(self, stations: tuple[int, ...]) -> Floats:
        return np.bincount(stations, minlength=len(self._problem.plant.stations)) * 1.0

    def _charges(self, g: int) -> Floats:
        """[slot, state]. Power up to the planned peak is free; each slot above it pays in full."""
        problem, duties, edges_s = self._problem, self._duties, self._edges_s
        i, hours, own = duties.group_station[g], self._hours[:, None], duties.of_group[g]
        kw = duties.power_kw[own]
        water = problem.plant.from_sources[i] @ [s.cost_per_m3 for s in problem.plant.sources]
        cost = (self._prices[:, i, None] * kw + water * duties.flow_m3h[own]) * hours
        into, weights = problem.plant.into_zones, problem.plant.flow_weights
        for k in np.flatnonzero(into[i] * weights):
            net_m3h = self._others(g, into[:, k], self._flow_m3h) - self._demand_m3h[:, k]
            cost += weights[k] * hours * abs(net_m3h[:, None] + into[i, k] * duties.flow_m3h[own])
        for meter in (meter for meter in problem.meters if i in meter.stations):
            among = self._among(meter.stations)
            others_kw = self._others(g, among, self._power_kw)
            claimed_kw = self._others(g, among, self._claimed_kw)
            planned_kw = self._planned_kw @ among[duties.group_station]
            for block in meter.blocks:
                above_kw = (others_kw[:, None] + kw - block.above_kw).clip(0)
                cost += block.price.at(edges_s[:-1]) * above_kw * hours
            for tier in meter.tiers:
                inside = counts(tier.counted, edges_s)
                if ((others_kw + self._power_kw[:, g]) * self._hours)[inside].sum() > tier.free_kwh:
                    cost[inside] += tier.price * kw * hours[inside]
            for peak in (peak for peak in meter.peaks if peak.weight > 0):
                inside = counts(peak.counted, edges_s)
                paid_kw = max(peak.free_kw, planned_kw[inside].max(), claimed_kw[inside].max())
                cost[inside] += peak.weight * (claimed_kw[inside, None] + kw - paid_kw).clip(0)
        return np.asarray(cost)

    def _breaches(self, g: int) -> Floats:
        """[slot, state]: penalties for the rules that hold at every moment."""
        problem, plant, own = self._problem, self._problem.plant, self._duties.of_group[g]
        i = self._duties.group_station[g]
        m3h, kw = self._duties.flow_m3h[own], self._duties.power_kw[own]
        ranked_m3h = np.zeros((len(self._hours), len(m3h)))
        for j in np.flatnonzero(plant.from_sources[i]):
            drawn_m3h = self._others(g, plant.from_sources[:, j], self._flow_m3h, laid=True)
            ranked_m3h += RULE * (drawn_m3h[:, None] + m3h - plant.max_source_m3h[j]).clip(0)
        for cap in (cap for cap in problem.power_caps if i in cap.stations):
            inside = during(cap.from_s, cap.until_s, self._edges_s)
            others_kw = self._others(g, self._among(cap.stations), self._claimed_kw)
            above_kw = (others_kw[inside, None] + kw - cap.max_kw).clip(0)
            ranked_m3h[inside] += RULE * above_kw * m3h.max() / (kw.max() or 1)
        for z in np.flatnonzero(plant.into_direct[i]):
            short_m3h = problem.direct_m3h(self._edges_s[:-1])[:, z]
            short_m3h = short_m3h - self._others(g, plant.into_direct[:, z], self._flow_m3h)
            ranked_m3h += SUPPLY * (short_m3h[:, None] - plant.into_direct[i, z] * m3h).clip(0)
        return np.asarray(ranked_m3h * self._breach)

    def _tank_penalties(self, g: int, limits: list[Limit]) -> tuple[Floats, Floats]:
        """[slot, mark]: the volumes pumped at which a tank meets a limit, and the penalty there."""
        problem, duties = self._problem, self._duties
        into = problem.plant.into_zones
        most_m3 = duties.flow_m3h[duties.of_group[g]].max() * self._hours.sum() + 1
        marks, sides, ranks = [self._hours * 0 - 1, self._hours * 0 + most_m3], [0, 0], [0.0, 0.0]
        for k in np.flatnonzero(into[duties.group_station[g]]):
            sign = int(into[duties.group_station[g], k])
            net_m3h = self._others(g, into[:, k], self._flow_m3h) - self._demand_m3h[:, k]
            without_m3 = problem.initial_m3[k] + np.cumsum(net_m3h * self._hours)
            marks += [sign * (limit.volume_m3[:, k] - without_m3) for limit in limits]
            sides += [sign * limit.side for limit in limits]
            ranks += [limit.rank for limit in limits]
        marks_m3 = np.column_stack(marks).clip(-1, most_m3)
        rising_m3 = np.sort(marks_m3, axis=1)
        past_m3 = ((rising_m3[:, :, None] - marks_m3[:, None, :]) * sides).clip(0)
        return rising_m3, past_m3 @ ranks * self._breach

    def _quotas(self, g: int) -> Iterator[Quota]:
        """The source's daily volume, least flow and greatest change, less the others' part."""
        problem, plant = self._problem, self._problem.plant
        for j in np.flatnonzero(plant.from_sources[self._duties.group_station[g]]).tolist():
            others_m3h = self._others(g, plant.from_sources[:, j], self._flow_m3h)
            others_m3 = np.r_[0, np.cumsum(others_m3h * self._hours)]
            for seconds, weights, least, most in _source_rules(problem, j):
                edges = np.searchsorted(self._edges_s, seconds)
                theirs = others_m3[edges] @ weights
                penalty = RULE * self._breach
                yield Quota(tuple(edges.tolist()), weights, least - theirs, most - theirs, penalty)


def _source_rules(
    problem: Problem, j: int
) -> Iterator[tuple[tuple[int, ...], tuple[float, ...], float, float]]:
    """Seconds, the weights of the volume given until each, and the least and most for the sum."""
    source, past = problem.plant.sources[j], problem.past
    for cap in (cap for cap in problem.source_caps if cap.source == j):
        yield (
            (max(cap.from_s, 0), min(cap.until_s, problem.duration_s)),
            (-1, 1),
            -np.inf,
            cap.max_m3,
        )
    steps = list(pairwise(problem.edges_s.tolist()))
    means = [(-1 / hours, 1 / hours) for hours in problem.step_hours.tolist()]
    change = source.max_change_m3h
    for t, (step, mean) in enumerate(zip(steps, means, strict=True)):
        if source.min_flow_m3h:
            yield step, mean, source.min_flow_m3h, np.inf
        if change < np.inf and (t or not past):
            yield step + steps[t - 1], mean + means[t - 1][::-1], -change, change
        elif change < np.inf and past and source.name in past.source_m3h:
            before = past.source_m3h[source.name]
            yield step, mean, before - change, before + change
