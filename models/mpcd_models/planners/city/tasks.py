"""What each state of one group would cost and break in each slot, given the rest of a draft."""

import numpy as np

from mpcd_models.planners.city.draft import DraftSchedule
from mpcd_models.planners.city.duties import by_station
from mpcd_models.planners.city.limits import Band, dearest_m3
from mpcd_models.planners.city.runs import Quota, Task
from mpcd_models.planners.city.steps import counts, slot_s
from mpcd_models.planners.settings import PenaltySettings
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules.limits import TOLERANCE_M3, MeasuredLimit, PeakLimit, RateLimit, SumLimit

REACH_SLOTS = 20
"""How far ahead or behind a group may get in one pass, in slots at full flow."""


class Tasks:
    def __init__(self, draft: DraftSchedule, limits: list[MeasuredLimit]) -> None:
        self._draft, self._problem, self._duties = draft, draft.problem, draft.duties
        problem, duties = draft.problem, draft.duties
        self._prices = problem.prices.at(draft.edges_s[:-1])
        self._demand_m3h = problem.demand_m3h.at(draft.edges_s[:-1])
        self._slot_hours = slot_s(problem) / HOUR_S
        slot_m3 = duties.flow_m3h.max() * self._slot_hours
        dearest_slot = dearest_m3(problem, limits, duties, self._slot_hours) * slot_m3
        self.breach = (dearest_slot + problem.plant.start_costs.max()) / TOLERANCE_M3
        """Per m3, so that the least breach to be reported costs more than any slot of pumping."""
        rated = (limit for limit in limits if limit.quantity.series != "volume_m3")
        self._limits = [(limit, by_station(problem.plant, limit.quantity)) for limit in rated]

    def of_group(self, g: int, bands: list[Band]) -> Task:
        draft, problem, duties = self._draft, self._problem, self._duties
        i, own, running = duties.group_station[g], duties.of_group[g], duties.running[g]
        station, flow_m3h = problem.plant.stations[i], duties.flow_m3h[own]
        starts = (~running[:, None] & running[None, :]).sum(axis=2)
        dwell_s = np.maximum((starts > 0) * station.min_run_s, (starts.T > 0) * station.min_rest_s)
        switches = (running != problem.running_before[duties.pumps[g]]).sum(axis=1)
        per_h = self._prices[:, i, None] * duties.power_kw[own]
        cost = (per_h + problem.plant.water_per_m3[i] * flow_m3h) * draft.hours[:, None]
        quotas: list[Quota] = []
        for limit, weights in (each for each in self._limits if each[1][i]):
            if isinstance(limit, SumLimit) and limit.quantity.series != "power_kw":
                quotas += self._quotas(g, limit, weights)
            else:
                cost += self._charge(g, limit, weights)
        cost[~draft.allowed[:, own]] = np.inf
        knots_m3, penalties = self._tank_penalties(g, bands)
        finer = min(len(flow_m3h) - 1, 4)
        return Task(
            edges_s=draft.edges_s,
            may_switch=draft.may_switch,
            volume_m3=np.outer(draft.hours, flow_m3h),
            cost=cost,
            knots_m3=knots_m3,
            penalties=penalties,
            quotas=quotas,
            starts=starts,
            start_cost=station.start_cost,
            dwell_s=dwell_s,
            short_penalty=PenaltySettings.city_short_run_m3 * self.breach,
            before=int(switches.argmin()) if problem.past else None,
            guide_m3=np.cumsum(draft.flow_m3h[:, g] * draft.hours),
            cell_m3=flow_m3h.max() * self._slot_hours / finer,
            cells=REACH_SLOTS * finer,
        )

    def _price(self, limit: MeasuredLimit) -> float:
        return (
            limit.price
            if limit.priority is None
            else self.breach * limit.priority.weight(PenaltySettings.city_ratio)
        )

    def _charge(self, g: int, limit: MeasuredLimit, weights: Floats) -> Floats:
        """[slot, state], for a limit on every moment or on energy."""
        draft, duties, edges_s = self._draft, self._duties, self._draft.edges_s
        own, price = duties.share_of(limit.quantity)[duties.of_group[g]], self._price(limit)
        power, ruled = limit.quantity.series == "power_kw", limit.priority is not None
        if power and ruled:
            price *= duties.flow_m3h[duties.of_group[g]].max() / (own.max() or 1)
        if isinstance(limit, RateLimit):
            # Under a ceiling, a group that has no runs yet counts with what it has claimed.
            ceiling = ruled and limit.side > 0
            rates = (draft.claimed_kw if ceiling else draft.power_kw) if power else draft.flow_m3h
            others = draft.others(g, weights, rates, laid=ceiling and not power)
            over = limit.side * (others[:, None] + own) - limit.tightest(edges_s)[:, None]
            return np.asarray(price * limit.scales(edges_s)[:, None] * over.clip(0))
        assert isinstance(limit, SumLimit)
        inside, by_group = counts(limit, edges_s), weights[duties.group_station]
        if isinstance(limit, PeakLimit):
            # Power up to the planned peak is free; each slot above it pays in full.
            others_kw = limit.others_kw(edges_s)
            claimed_kw = draft.others(g, weights, draft.claimed_kw) + others_kw
            planned_kw = draft.planned_kw @ by_group + others_kw
            paid_kw = np.maximum(planned_kw, claimed_kw).clip(limit.bound)[inside].max()
            return np.asarray(
                price * inside[:, None] * (claimed_kw[:, None] + own - paid_kw).clip(0)
            )
        passed = (limit.sums(edges_s, draft.power_kw @ by_group) > limit.bound).any()
        return np.outer(price * passed * inside * draft.hours, own)

    def _quotas(self, g: int, limit: SumLimit, weights: Floats) -> list[Quota]:
        """A limit on sums of flow, less the other groups' part."""
        draft, side = self._draft, limit.side
        room = side * (
            limit.bound - limit.sums(draft.edges_s, draft.others(g, weights, draft.flow_m3h))
        )
        own = side * weights[self._duties.group_station[g]] * limit.weights
        edges = np.searchsorted(draft.edges_s, limit.seconds.clip(0, draft.edges_s[-1]))
        rows = zip(
            edges.tolist(), np.broadcast_to(own, edges.shape).tolist(), room.tolist(), strict=True
        )
        return [Quota(*row, self._price(limit)) for row in rows]

    def _tank_penalties(self, g: int, bands: list[Band]) -> tuple[Floats, Floats]:
        """[slot, knot]: the volumes pumped at which a tank meets a limit, and the penalty there."""
        problem, duties, draft, hours = self._problem, self._duties, self._draft, self._draft.hours
        into = problem.plant.into_zones[duties.group_station[g]]
        most_m3 = duties.flow_m3h[duties.of_group[g]].max() * hours.sum() + 1
        # Two knots that no limit stands behind enclose all that the group can pump.
        knots = [np.full(len(hours), -1.0), np.full(len(hours), most_m3)]
        sides, weights = [0, 0], [0.0, 0.0]
        for k in np.flatnonzero(into).tolist():
            others_m3h = draft.others(g, problem.plant.into_zones[:, k], draft.flow_m3h)
            without_m3 = problem.initial_m3[k] + np.cumsum(
                (others_m3h - self._demand_m3h[:, k]) * hours
            )
            knots += [into[k] * (band.volume_m3[:, k] - without_m3) for band in bands]
            sides += [int(into[k]) * band.side for band in bands]
            weights += [band.weight for band in bands]
        knots_m3 = np.column_stack(knots).clip(-1, most_m3)
        rising_m3 = np.sort(knots_m3, axis=1)
        past_m3 = ((rising_m3[:, :, None] - knots_m3[:, None, :]) * sides).clip(0)
        return rising_m3, past_m3 @ weights * self.breach
