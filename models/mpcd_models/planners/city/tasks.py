"""What each state of one group would cost and break in each slot, given the rest of a draft."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mpcd_models.billing.meter import Meter
from mpcd_models.planners.city.draft import Draft
from mpcd_models.planners.city.limits import END, RULE, SUPPLY, Limit, dearest_m3
from mpcd_models.planners.city.runs import Quota, Task
from mpcd_models.planners.city.steps import counts, slot_s
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, during
from mpcd_models.rules.limits import TOLERANCE_M3

REACH_SLOTS = 20
"""How far ahead or behind a group may get in one pass, in slots at full flow."""
HASTE = 1000.0
"""A run or rest that is too short counts as a breach of this many m3."""


class Tasks:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._problem, self._duties = draft, draft.problem, draft.duties
        self._prices = self._problem.prices.at(draft.edges_s[:-1])
        self._demand_m3h = self._problem.demand_m3h.at(draft.edges_s[:-1])
        self._slot_hours = slot_s(self._problem) / HOUR_S
        slot_m3 = self._duties.flow_m3h.max() * self._slot_hours
        dearest_slot = dearest_m3(self._problem, self._duties, self._slot_hours) * slot_m3
        self.breach = (dearest_slot + self._problem.plant.start_costs.max()) / TOLERANCE_M3
        """Per m3, so that the least breach to be reported costs more than any slot of pumping."""

    def of_group(self, g: int, limits: list[Limit]) -> Task:
        draft, problem, duties = self._draft, self._problem, self._duties
        station = problem.plant.stations[duties.group_station[g]]
        flow_m3h, running = duties.flow_m3h[duties.of_group[g]], duties.running[g]
        starts = (~running[:, None] & running[None, :]).sum(axis=2)
        dwell_s = np.maximum((starts > 0) * station.min_run_s, (starts.T > 0) * station.min_rest_s)
        switches = (running != problem.running_before[duties.pumps[g]]).sum(axis=1)
        cost = self._charges(g) + self._breaches(g)
        cost[~draft.allowed[:, duties.of_group[g]]] = np.inf
        marks_m3, penalties = self._tank_penalties(g, limits)
        finer = min(len(flow_m3h) - 1, 4)
        return Task(
            edges_s=draft.edges_s,
            may_switch=draft.may_switch,
            volume_m3=np.outer(draft.hours, flow_m3h),
            cost=cost,
            marks_m3=marks_m3,
            penalties=penalties,
            quotas=list(self._quotas(g)),
            starts=starts,
            start_cost=station.start_cost,
            dwell_s=dwell_s,
            haste=HASTE * END * self.breach,
            before=int(switches.argmin()) if problem.past else None,
            guide_m3=np.cumsum(draft.flow_m3h[:, g] * draft.hours),
            cell_m3=flow_m3h.max() * self._slot_hours / finer,
            cells=REACH_SLOTS * finer,
        )

    def _charges(self, g: int) -> Floats:
        """[slot, state]"""
        plant, duties = self._problem.plant, self._duties
        i, own, hours = duties.group_station[g], duties.of_group[g], self._draft.hours[:, None]
        m3h, kw = duties.flow_m3h[own], duties.power_kw[own]
        cost = (self._prices[:, i, None] * kw + plant.water_per_m3[i] * m3h) * hours
        for k in np.flatnonzero(plant.into_zones[i] * plant.flow_weights).tolist():
            net_m3h = self._net_without_m3h(g, k)[:, None] + plant.into_zones[i, k] * m3h
            cost += plant.flow_weights[k] * hours * abs(net_m3h)
        for meter in (meter for meter in self._problem.meters if i in meter.stations):
            self._add_meter(cost, g, meter)
        return np.asarray(cost)

    def _add_meter(self, cost: Floats, g: int, meter: Meter) -> None:
        """Power up to the planned peak is free; each slot above it pays in full."""
        draft, duties, among = self._draft, self._duties, self._among(meter.stations)
        kw, hours = duties.power_kw[duties.of_group[g]], draft.hours[:, None]
        others_kw = draft.others(g, among, draft.power_kw)
        claimed_kw = draft.others(g, among, draft.claimed_kw)
        planned_kw = draft.planned_kw @ among[duties.group_station]
        for block in meter.blocks:
            above_kw = (others_kw[:, None] + kw - block.above_kw).clip(0)
            cost += block.price.at(draft.edges_s[:-1]) * above_kw * hours
        for tier in meter.tiers:
            inside = counts(tier.counted, draft.edges_s)
            if ((others_kw + draft.power_kw[:, g]) * draft.hours)[inside].sum() > tier.free_kwh:
                cost[inside] += tier.price * kw * hours[inside]
        for peak in (peak for peak in meter.peaks if peak.weight > 0):
            inside = counts(peak.counted, draft.edges_s)
            paid_kw = max(peak.free_kw, planned_kw[inside].max(), claimed_kw[inside].max())
            cost[inside] += peak.weight * (claimed_kw[inside, None] + kw - paid_kw).clip(0)

    def _breaches(self, g: int) -> Floats:
        """[slot, state]: penalties for the rules that hold at every moment."""
        draft, problem, plant = self._draft, self._problem, self._problem.plant
        i, own = self._duties.group_station[g], self._duties.of_group[g]
        m3h, kw = self._duties.flow_m3h[own], self._duties.power_kw[own]
        ranked_m3h = np.zeros((len(draft.hours), len(m3h)))
        for j in np.flatnonzero(plant.from_sources[i]):
            drawn_m3h = draft.others(g, plant.from_sources[:, j], draft.flow_m3h, laid=True)
            ranked_m3h += RULE * (drawn_m3h[:, None] + m3h - plant.max_source_m3h[j]).clip(0)
        for cap in (cap for cap in problem.power_caps if i in cap.stations):
            inside = during(cap.from_s, cap.until_s, draft.edges_s)
            others_kw = draft.others(g, self._among(cap.stations), draft.claimed_kw)
            above_kw = (others_kw[inside, None] + kw - cap.max_kw).clip(0)
            ranked_m3h[inside] += RULE * above_kw * m3h.max() / (kw.max() or 1)
        for z in np.flatnonzero(plant.into_direct[i]):
            short_m3h = problem.direct_m3h(draft.edges_s[:-1])[:, z]
            short_m3h = short_m3h - draft.others(g, plant.into_direct[:, z], draft.flow_m3h)
            ranked_m3h += SUPPLY * (short_m3h[:, None] - plant.into_direct[i, z] * m3h).clip(0)
        return np.asarray(ranked_m3h * self.breach)

    def _tank_penalties(self, g: int, limits: list[Limit]) -> tuple[Floats, Floats]:
        """[slot, mark]: the volumes pumped at which a tank meets a limit, and the penalty there."""
        problem, duties, hours = self._problem, self._duties, self._draft.hours
        into = problem.plant.into_zones[duties.group_station[g]]
        most_m3 = duties.flow_m3h[duties.of_group[g]].max() * hours.sum() + 1
        # Two marks that no limit stands behind enclose all that the group can pump.
        marks = [np.full(len(hours), -1.0), np.full(len(hours), most_m3)]
        sides, ranks = [0, 0], [0.0, 0.0]
        for k in np.flatnonzero(into).tolist():
            sign = int(into[k])
            without_m3 = problem.initial_m3[k] + np.cumsum(self._net_without_m3h(g, k) * hours)
            marks += [sign * (limit.volume_m3[:, k] - without_m3) for limit in limits]
            sides += [sign * limit.side for limit in limits]
            ranks += [limit.rank for limit in limits]
        marks_m3 = np.column_stack(marks).clip(-1, most_m3)
        rising_m3 = np.sort(marks_m3, axis=1)
        past_m3 = ((rising_m3[:, :, None] - marks_m3[:, None, :]) * sides).clip(0)
        return rising_m3, past_m3 @ ranks * self.breach

    def _quotas(self, g: int) -> Iterator[Quota]:
        """The source's daily volume, least flow and greatest change, less the others' part."""
        draft, plant, penalty = self._draft, self._problem.plant, RULE * self.breach
        for j in np.flatnonzero(plant.from_sources[self._duties.group_station[g]]).tolist():
            others_m3h = draft.others(g, plant.from_sources[:, j], draft.flow_m3h)
            others_m3 = np.r_[0, np.cumsum(others_m3h * draft.hours)]
            for seconds, weights, least, most in _source_rules(self._problem, j):
                edges = np.searchsorted(draft.edges_s, seconds)
                theirs = others_m3[edges] @ weights
                yield Quota(tuple(edges.tolist()), weights, least - theirs, most - theirs, penalty)

    def _net_without_m3h(self, g: int, k: int) -> Floats:
        """By slot, what tank `k` gains if the group stands still."""
        into = self._problem.plant.into_zones[:, k]
        return self._draft.others(g, into, self._draft.flow_m3h) - self._demand_m3h[:, k]

    def _among(self, stations: tuple[int, ...]) -> Floats:
        return np.bincount(stations, minlength=len(self._problem.plant.stations)) * 1.0


def _source_rules(
    problem: Problem, j: int
) -> Iterator[tuple[tuple[int, ...], tuple[float, ...], float, float]]:
    """Seconds, the weights of the volume given until each, and the least and most for the sum."""
    source, past = problem.plant.sources[j], problem.past
    for cap in (cap for cap in problem.source_caps if cap.source == j):
        seconds = max(cap.from_s, 0), min(cap.until_s, problem.duration_s)
        yield seconds, (-1, 1), -np.inf, cap.max_m3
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
