"""The Pyomo model of a linear plant. time[t,g,s] is the hours of step t that group g has state s.

    minimise  sum cost[t,g,s] time[t,g,s] + charges + penalties

    one_state      sum_s time[t,g,s] = hours[t]
    tank_balance   volume[t] = volume[t-1] + base[t] + sum change[t,g,s] time[t,g,s]
                               + slopes[t] (volume[t] - around[t]) - what a full tank turns away
    max_starts     rises in the share of a step that pumps run <= their limit, in any 24 h
    max_changes    rises in the share of a step at each of a station's rates <= its limit
    each limit     side * its quantity <= bound + excess

Its duals say what a m3 in each tank is worth at each time, which guides the rounding.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpcd_models.formulation.kept import Programme, Solved, Term
from mpcd_models.planners.linear.horizon import SPARE, Horizon
from mpcd_models.planners.linear.plant import COST, HEADROOM, Group, LinearPlant
from mpcd_models.planners.linear.targets import LinearProblem, Targets
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules import rate_changes, run_times
from mpcd_models.rules.limits import Limit, PeakLimit, RateLimit, SumLimit
from mpcd_models.rules.starts import StartLimit

COLUMNS_A_SECOND = 5000
"""How many states times steps Pyomo builds and hands to HiGHS in a second."""
SLOPES_WEIGH = 5
"""A state of a model's plant takes so many times longer to build and solve than a table's."""
MOST_COLUMNS, LONGEST_STEPS = 15_000, 6
"""The states times steps that HiGHS solves in a few seconds, and the most steps merged into one."""


class Form(Enum):
    GUIDE = auto()
    """The LP that guides the rounding."""
    WHOLE = auto()
    """The MILP, with one state in each slot."""
    BOUND = auto()
    """The LP of the steps' means, which bounds every schedule, however often that switches."""


class Relaxation(NamedTuple):
    """The best plan if pumps could run in part."""

    bound: float
    """The LP's cost and penalties."""
    cost: float
    breaks_limits: bool
    shares: list[Floats]
    """By group: [slot, state]"""
    volume_m3: Floats
    water_value: Floats
    """`volume_m3` and `water_value` are [slot, tank], at the slot's end."""
    peaks_kw: Floats
    """By peak, above what is free."""
    sum_prices: list[Floats]
    """By limit on a sum: what one more unit in each of its rows would save."""


class PlantModel:
    def __init__(self, linear: LinearProblem, edges: Ints, form: Form = Form.GUIDE) -> None:
        """`edges` are the numbers of the slots at which the model's steps begin and end."""
        plant, horizon, self._penalties, targets = linear
        self._plant, self._horizon, self._form = plant, horizon, form
        self._edges, self._firsts = edges, edges[:-1]
        self._steps = np.repeat(np.arange(len(self._firsts)), np.diff(edges))
        self._hours, self._breaches = self._total(np.ones(len(self._steps))), list[Ints]()
        self.programme, self.constant = Programme(), self._total(plant.base[:, COST]).sum()
        # A charge that one group settles is part of its states' costs, and needs no rows.
        settled = {
            rate: movers[0]
            for rate in horizon.rates
            for q in [horizon.quantities.index(rate.quantity)]
            if rate.priority is None and len(movers := [g for g in plant.groups if g.moves[q]]) == 1
        }
        self.time = [
            self._add_states(group, [rate for rate in settled if settled[rate] is group])
            for group in plant.groups
        ]
        self._volume, self._balance = self._add_tank_balance()
        self._add_volume_limits(targets)
        for rate in (rate for rate in horizon.rates if rate not in settled):
            self._add_rate_limit(rate)
        self.peaks = np.array([self._add_peak(peak) for peak in horizon.peaks], dtype=int)
        self._sums = [self._add_sum_limit(limit) for limit in horizon.sums]

    def _excess(self, limit: Limit | None, prices: ArrayLike) -> Ints:
        """Variables for what is beyond a limit, or beyond a tank's bound."""
        excess = self.programme.add("excess", prices)
        self._breaches += [] if limit and limit.priority is None else [excess]
        return excess

    def _total(self, rates: Floats) -> Floats:
        """The total in each step, from rates by slot."""
        return np.asarray(np.add.reduceat((rates.T * self._horizon.hours).T, self._firsts))

    def _mean(self, rates: Floats) -> Floats:
        """The mean in each step. A steady rate comes out exactly, so that it can stay a
        constant."""
        first = rates[self._firsts]
        return np.asarray(first + (self._total(rates - first[self._steps]).T / self._hours).T)

    def _add_states(self, group: Group, charges: list[RateLimit]) -> Ints:
        lack_m = np.maximum(-self._plant.base[:, None, HEADROOM] - group.change[..., HEADROOM], 0)
        rates = group.change[..., COST] + self._plant.fault_price * lack_m
        for charge in charges:
            q = self._horizon.quantities.index(charge.quantity)
            most = self._horizon.tightest[charge]
            readings = charge.side * (self._plant.readings[:, q, None] + group.readings[..., q])
            rates += self._penalties.per_hour(charge)[:, None] * (readings - most[:, None]).clip(0)
        cost = self._mean(rates)
        # With whole states, the rows on least times see to the runs and rests that are under way.
        free = 1.0 * (group.allowed & ~(group.too_soon & (self._form is Form.GUIDE)))
        most = np.where(self._mean(free) < 1, self._total(free), np.inf)
        time = self.programme.add("time", cost, most=most)
        self.programme.require("one_state", (1, time), least=self._hours, most=self._hours)
        return time

    def _add_tank_balance(self) -> tuple[Ints, Ints]:
        plant, programme, tanks = self._plant, self.programme, len(self._plant.full_m3)
        slopes = np.zeros((len(self._hours), tanks, plant.base.shape[1]))
        for group in plant.groups:
            own = np.einsum("js,jskf->jkf", group.running, group.per_m3)
            slopes[:, group.tanks] = self._total(own)
        around_m3 = plant.around_m3[self._edges[1:]]
        volume = programme.add("volume_m3", slopes[..., COST], least=-np.inf)
        self.constant -= (slopes[..., COST] * around_m3).sum()
        slopes = slopes[..., :COST].swapaxes(1, 2)
        gain_m3 = self._total(plant.base[:, :COST]) - np.einsum("tkl,tl->tk", slopes, around_m3)
        gain_m3[0] += plant.around_m3[0]
        later = np.arange(len(volume))[:, None] > 0
        terms: list[Term] = [
            (np.eye(tanks) - slopes, volume[:, None]),
            (-1.0 * later[..., None], np.roll(volume, 1, 0)[..., None]),
        ]
        for group, time in zip(plant.groups, self.time, strict=True):
            terms.append((-self._mean(group.change[..., :COST]).swapaxes(1, 2), time[:, None]))
            terms += [
                self._passed_on(group, i) for i in range(len(group.tanks)) if len(group.tanks) > 1
            ]
        # Where nothing is known of a full tank, the water that it turns away is lost.
        most = np.where(np.isfinite(plant.full_m3) & (self._form is Form.GUIDE), np.inf, 0)
        terms.append(
            (1, programme.add("lost_m3", np.full(volume.shape, 1e-6), most=most)[..., None])
        )
        # Tank by tank, since each has few terms that are not 0.
        full = [np.broadcast_arrays(*term, np.empty((*volume.shape, 1)))[:2] for term in terms]
        rows = []
        for k, m3 in enumerate(gain_m3.T):
            felt = ((c[:, k], v[:, k]) for c, v in full if c[:, k].any())
            rows.append(programme.require("tank_balance", *felt, least=m3, most=m3))
        return volume, np.transpose(rows)

    def _passed_on(self, group: Group, i: int) -> Term:
        """The water that a full tank passes to others, in steps in which the running plan fills
        it."""
        plant, k = self._plant, group.tanks[i]
        shut = self._total(np.einsum("js,jsf->jf", group.running, group.when_full[:, :, i]))
        turned_m3 = -shut[:, k].clip(max=0)
        per_m3 = shut / turned_m3.clip(1e-3)[:, None]
        spare_m3 = SPARE * self._horizon.problem.plant.band_m3[k]
        full = plant.around_m3[self._edges[1:], k] > plant.full_m3[k] - spare_m3
        turned = self.programme.add("turned_m3", per_m3[:, COST].clip(0), most=turned_m3 * full)
        return -per_m3[:, :COST, None], turned[:, None, None]

    def _add_volume_limits(self, targets: Targets) -> None:
        programme, bounds_m3 = self.programme, targets.bounds_m3[self._edges[1:] - 1]
        for upper, gravity, k in np.argwhere(np.isfinite(targets.bounds_m3).any(axis=0)).tolist():
            excess = self._excess(None, self._hours * self._penalties.per_m3h[gravity, k])
            side, most_m3 = 2 * upper - 1, bounds_m3[:, upper, gravity, k]
            programme.require("tank_bound", (side, self._volume[:, k]), (-1, excess), most=most_m3)
        for end_m3, price in zip(targets.ends_m3, targets.end_prices, strict=True):
            short = self._excess(None, price)
            programme.require("tank_end", (1, self._volume[-1]), (1, short), least=end_m3)

    def _kinds(self) -> Iterator[tuple[list[int], Ints, Group, Ints]]:
        """Pumps that stand in for each other, how many run in each state, their group, its time."""
        for group, time in zip(self._plant.groups, self.time, strict=True):
            for kind, counts in zip(group.kinds, group.counts.T, strict=True):
                if kind[0] < len(self._horizon.problem.plant.pumps):
                    yield list(kind), counts, group, time

    def count_starts(self) -> "PlantModel":
        """Add the starts of the pumps that have a limit or a cost on them, and limits on
        changes."""
        problem = self._horizon.problem
        for kind, counts, group, time in self._kinds():
            if np.isfinite(problem.max_starts[kind[0]]) or problem.plant.start_costs[kind[0]]:
                self._add_starts(kind, counts, group, time)
        self._add_rate_changes()
        return self

    def _add_rate_changes(self) -> None:
        problem, programme = self._horizon.problem, self.programme
        seconds, later = self._horizon.edges_s[self._firsts], np.arange(len(self._hours)) > 0
        for group, time in zip(self._plant.groups, self.time, strict=True):
            for station, rates in group.rates:
                at_rate = np.eye(rates.max() + 1)[rates].T
                shares = at_rate / self._hours[:, None, None]
                rises = programme.add("rate_rises", np.zeros(shares.shape[:2]))
                before = at_rate[:, group.before] if problem.past else np.ones(len(at_rate))
                programme.require(
                    "rate_rises",
                    (1, rises[..., None]),
                    (-shares, time[:, None]),
                    (np.roll(shares, 1, 0) * later[:, None, None], np.roll(time, 1, 0)[:, None]),
                    least=-before * ~later[:, None],
                )
                made_s = rate_changes.made_s(problem, station)
                for window_s, most in station.change_limits:
                    left = (most - (made_s > seconds[:, None] - window_s).sum(axis=1)).clip(0)
                    self._limit_in_any_window("max_changes", rises, window_s, left)

    def _limit_in_any_window(self, name: str, counts: Ints, window_s: int, most: Floats) -> None:
        """The sum of the variables `counts` over the window before each step is at most `most`."""
        programme, seconds = self.programme, self._horizon.edges_s[self._firsts]
        zeros, later = 0 * self._hours, seconds > 0
        so_far = programme.add(f"{name}_so_far", zeros)
        added: list[Term] = [(1, so_far), (-1.0 * later, np.roll(so_far, 1)), (-1, counts)]
        programme.require(f"{name}_added", *added, least=zeros, most=0)
        ago = np.searchsorted(seconds, seconds - window_s, "right") - 1
        made = (1, so_far), (-1.0 * (ago >= 0), so_far[ago])
        excess = self._excess(None, [self._penalties.refused])
        programme.require(name, *made, (-1, excess), most=most)

    def _add_starts(
        self, kind: list[int], counts: Ints, group: Group, time: Ints
    ) -> tuple[Ints, Ints]:
        """Returns the variables for the pumps that run, and for their starts."""
        problem, programme, zeros = self._horizon.problem, self.programme, 0 * self._hours
        later, price = np.arange(len(zeros)) > 0, problem.plant.start_costs[kind[0]]
        running = programme.add("running", zeros)
        programme.require(
            "running", (self._hours, running), (-counts[None], time), least=zeros, most=0
        )
        starts = programme.add("starts", zeros + price + self._penalties.start)
        follows = later | (not problem.past)
        rise: list[Term] = [(1, starts), (-1, running), (1.0 * follows, np.roll(running, 1))]
        programme.require("starts", *rise, least=-counts[group.before] * ~follows)
        if np.isfinite(problem.max_starts[kind[0]]):
            limit, seconds = StartLimit(problem), self._horizon.edges_s[self._firsts]
            most = limit.allowed(seconds, kind).sum(axis=1)
            self._limit_in_any_window("max_starts", starts, limit.window_s, most)
        return running, starts

    def add_whole_states(self) -> list[Ints]:
        """By group, variables [step, state] for a solver to make whole: time = hours * in_state.

        Every start is then counted, and runs and rests keep their least times.
        """
        problem, programme = self._horizon.problem, self.programme
        in_state = [programme.add("in_state", np.zeros(time.shape), most=1) for time in self.time]
        for own, time in zip(in_state, self.time, strict=True):
            hours, zeros = self._hours[:, None], np.zeros(time.shape)
            programme.require("whole_step", (1, time), (-hours, own), least=zeros, most=0)
        for kind, counts, group, time in self._kinds():
            running, starts = self._add_starts(kind, counts, group, time)
            for rows in run_times.constraints(problem, [kind], self._horizon.edges_s[self._firsts]):
                terms = (
                    (weights, (starts if quantity.series == "starts" else running)[steps])
                    for quantity, steps, weights in rows.terms
                )
                excess = self._excess(None, np.full(len(rows.most), self._penalties.refused))
                programme.require(rows.limit.name, *terms, (-1, excess), most=rows.most)
        self._add_rate_changes()
        return in_state

    def volume_m3(self, values: Floats) -> Floats:
        """[slot, tank] at the slot's end, from the values of all variables."""
        by_step = np.vstack([self._plant.around_m3[0], values[self._volume]])
        edges_s = self._horizon.edges_s
        return np.transpose([np.interp(edges_s[1:], edges_s[self._edges], m3) for m3 in by_step.T])

    def _readings(self, limit: RateLimit | SumLimit) -> tuple[Floats, list[tuple[Floats, Ints]]]:
        """Times the limit's side: the base by slot, and each group's change and time in state."""
        q = self._horizon.quantities.index(limit.quantity)
        parts = zip(self._plant.groups, self.time, strict=True)
        changes = [(limit.side * group.readings[..., q], time) for group, time in parts]
        return limit.side * self._plant.readings[:, q], [c for c in changes if c[0].any()]

    def _over(self, limit: RateLimit | PeakLimit, most: Floats) -> tuple[list[Term], Floats]:
        """By step: terms and a bound, by which the hours times the excess are left to pay.

        Where one group settles the quantity, each state has its own excess. Otherwise a state
        above the bound could mix with one below it, and pay nothing.
        """
        base, changes = self._readings(limit)
        room = most - base
        if len(changes) == 1:
            ((change, time),) = changes
            return [(self._mean(np.maximum(change - room[:, None], 0)), time)], 0 * self._hours
        return [(self._mean(change), time) for change, time in changes], self._total(room)

    def _add_rate_limit(self, limit: RateLimit) -> None:
        terms, most = self._over(limit, self._horizon.tightest[limit])
        excess = self._excess(limit, self._mean(self._penalties.per_hour(limit)))
        self.programme.require(limit.name, *terms, (-1, excess), most=most)

    def _add_peak(self, peak: PeakLimit) -> int:
        if self._form is Form.BOUND:
            self._add_sum_limit(peak)
            return 0
        free_kw = self._horizon.free_kw(peak)
        terms, most = self._over(peak, np.minimum.reduceat(free_kw, self._firsts)[self._steps])
        level = self.programme.add("peak_kw", [peak.price])
        self.programme.require(peak.name, *terms, (-self._hours, level), most=most)
        return int(level[0])

    def _add_sum_limit(self, limit: SumLimit) -> Ints:
        horizon, programme, (base, changes) = self._horizon, self.programme, self._readings(limit)
        amount = programme.add("amount", np.zeros(len(self._hours)), least=-np.inf)
        terms, given = [(-self._mean(change), time) for change, time in changes], self._total(base)
        programme.require("amount", (1, amount), *terms, least=given, most=given)
        rows = limit.constraint(horizon.problem, horizon.edges_s[self._edges])
        count = 1 if isinstance(limit, PeakLimit) else len(rows.most)
        excess = self._excess(limit, np.full(count, self._penalties.of(limit)))
        weights = limit.side * rows.terms[0].weights / self._hours
        return programme.require(limit.name, (weights, amount[None]), (-1, excess), most=rows.most)

    def relaxation(self, solved: Solved) -> Relaxation:
        values, breaches = solved.values, np.concatenate(self._breaches)
        costs = np.concatenate([each.cost for each in self.programme.variables])
        return Relaxation(
            solved.objective + self.constant,
            solved.objective + self.constant - costs[breaches] @ values[breaches],
            bool(values[breaches].max() > 1e-6),
            [(values[time] / self._hours[:, None])[self._steps] for time in self.time],
            self.volume_m3(values),
            solved.prices[self._balance][self._steps],
            values[self.peaks],
            [solved.prices[rows] for rows in self._sums],
        )


def step_edges(plant: LinearPlant, horizon: Horizon, cut: bool = False) -> tuple[Ints, bool]:
    """The edges of the slots at which the LP's steps meet, and whether the problem's were merged.

    A large plant has longer steps. Those end wherever anything changes, as all do with `cut`.
    """
    edges_s, states = horizon.edges_s, sum(len(group.counts) for group in plant.groups)
    states *= 1 if plant.exact else SLOPES_WEIGH
    edges = np.flatnonzero(np.diff(horizon.steps, prepend=-1, append=-1))
    merged = min(states * (len(edges) - 1) // MOST_COLUMNS + 1, LONGEST_STEPS)
    if merged > 1 or cut:
        changes = np.searchsorted(edges_s, horizon.changes_s.clip(0, edges_s[-1]))
        edges = np.unique(np.r_[edges[::merged], changes, edges[-1]])
    return edges, merged > 1


def affordable(plant: LinearPlant, steps: int, seconds: float) -> bool:
    """Whether a model of so many steps can be built, which cannot be interrupted, and solved."""
    return sum(len(group.counts) for group in plant.groups) * steps < COLUMNS_A_SECOND * seconds
