"""The forms in which rules and charges are written: limits on a few named quantities.

A limit can be measured on any run, which is its check, and laid onto any steps as linear
constraints. A planner that handles these forms handles every rule and charge.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile, changed_rows
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.trajectory import Trajectory

TOLERANCE_M3 = 0.1
"""Less than any level sensor resolves, more than a solver's rounding. Also in m3/h and in kW."""
UPPER, LOWER = 1, -1

Series = Literal[
    "power_kw", "flow_m3h", "source_m3h", "inflow_m3h", "volume_m3", "running", "starts"
]
"""Power and flow are by station, inflow and volume by tank, and running and starts by pump."""


class Quantity(NamedTuple):
    """The sum of some columns of a series, less that of others."""

    series: Series
    added: tuple[int, ...]
    taken: tuple[int, ...] = ()

    @classmethod
    def net_flow(cls, signs: Floats) -> "Quantity":
        """From 1 for each station that brings water, and -1 for each that takes it."""
        return cls("flow_m3h", *(tuple(np.flatnonzero(signs == s).tolist()) for s in (1, -1)))

    def of(self, values: Any) -> Floats:
        """`values` has the series as an attribute, with its columns on the last axis."""
        series = getattr(values, self.series)
        total = series[..., self.added].sum(axis=-1)
        return np.asarray(total - series[..., self.taken].sum(axis=-1) if self.taken else total)


class Term(NamedTuple):
    """sum_e weights[row, e] quantity[steps[row, e]]. A volume is that at the step's end."""

    quantity: Quantity
    steps: Ints
    weights: Floats

    def dense(self, steps: int) -> Floats:
        """[row, step]"""
        weights = np.zeros((len(self.steps), steps))
        np.add.at(weights, (np.c_[: len(weights)], self.steps), self.weights)
        return weights


@dataclass(frozen=True)
class Constraint:
    """For each row: the sum of the terms <= most + excess, at `scale` times the limit's price."""

    limit: "Limit"
    terms: tuple[Term, ...]
    most: Floats
    scale: Floats

    @classmethod
    def of(
        cls, limit: "Limit", most: ArrayLike, *terms: tuple[Quantity, ArrayLike, ArrayLike]
    ) -> "Constraint":
        """Steps and weights are broadcast to [row, entry]."""
        rows = np.asarray(most, dtype=float)
        whole = (Term(q, *np.broadcast_arrays(t, w, rows[:, None])[:2]) for q, t, w in terms)
        return cls(limit, tuple(whole), rows, np.ones(len(rows)))

    def only(self, rows: Bools | Ints) -> "Constraint":
        terms = tuple(Term(q, steps[rows], weights[rows]) for q, steps, weights in self.terms)
        return Constraint(self.limit, terms, self.most[rows], self.scale[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class Limit:
    """side * (quantity - bound) <= 0. A rule has a priority, and a charge a price for going on."""

    name: str
    """The name of its constraints, which is also the kind of its violation."""
    quantity: Quantity
    side: int = UPPER
    priority: Priority | None = None
    price: float = 0.0
    title: str = ""
    """Its name in the message of a method that cannot plan for it."""
    subject: str = ""
    message: str = ""
    """The violation's text, with {subject}, {value}, {bound}, {excess} and {hour}. A limit without
    one only steers plans."""
    tolerance: float = TOLERANCE_M3


class MeasuredLimit(Limit, ABC):
    @abstractmethod
    def measure(self, run: Trajectory) -> tuple[Floats, Floats, Ints]:
        """The values wherever it holds, their bounds, and when."""

    @abstractmethod
    def constraint(self, problem: Problem, edges_s: Ints) -> Constraint:
        """On the steps between these edges."""

    @property
    @abstractmethod
    def edges_s(self) -> Ints:
        """Where it begins or ceases to hold."""

    def on_means(self, edges_s: Ints) -> "MeasuredLimit":
        """A limit that the means of these steps keep in any run that keeps this one."""
        return self

    def excess(self, run: Trajectory) -> Floats:
        values, bounds, _ = self.measure(run)
        return np.maximum(self.side * (values - bounds), 0)

    def cost(self, run: Trajectory) -> float:
        return self.price * float(self.excess(run).sum())

    def violation(self, run: Trajectory) -> tuple[float, Violation] | None:
        """The worst excess in a run and its violation, or None if the limit is kept."""
        values, bounds, seconds = self.measure(run)
        excesses = self.side * (values - bounds)
        if self.priority is None or excesses.max(initial=0) <= self.tolerance:
            return None
        i = excesses.argmax()
        figures = {"value": values[i], "bound": bounds[i], "hour": seconds[i] / HOUR_S}
        text = self.message.format(subject=self.subject, excess=excesses[i], **figures)
        first_s = int(seconds[excesses > self.tolerance].min())
        return float(excesses[i]), Violation(self.name, self.subject, text, self.priority, first_s)


@dataclass(frozen=True, eq=False, kw_only=True)
class RateLimit(MeasuredLimit):
    """A limit on a power or a flow, at every moment."""

    bound: Profile
    """The bound, which is infinite while the limit does not hold."""
    prices: Profile | None = None
    """For a charge: the price of each unit over, for an hour."""

    @property
    def edges_s(self) -> Ints:
        finite = Profile(self.bound.edges_s, 1.0 * np.isfinite(self.bound.values))
        return np.unique(np.concatenate([p.changes_s for p in (finite, self.prices) if p]))

    def tightest(self, edges_s: Ints) -> Floats:
        """By interval, side * bound. Of a charge it is the mean, since its cost adds up."""
        bound = Profile(self.bound.edges_s, self.side * self.bound.values)
        varying_charge = self.prices and len(bound.values) > 1
        return (bound.mean_over if varying_charge else bound.least_over)(edges_s)[:, 0]

    def on_means(self, edges_s: Ints) -> "RateLimit":
        return replace(self, bound=Profile(edges_s, self.bound.mean_over(edges_s)))

    def scales(self, edges_s: Ints) -> Floats:
        """By interval: what a unit over costs under a charge, and 1 under a rule."""
        if not self.prices:
            return np.ones(len(edges_s) - 1)
        return np.asarray(self.prices.mean_over(edges_s)[:, 0] * np.diff(edges_s) / HOUR_S)

    def measure(self, run: Trajectory) -> tuple[Floats, Floats, Ints]:
        return self.quantity.of(run), self.side * self.tightest(run.edges_s), run.edges_s[:-1]

    def cost(self, run: Trajectory) -> float:
        return self.price * float(self.excess(run) @ self.scales(run.edges_s))

    def constraint(self, problem: Problem, edges_s: Ints) -> Constraint:
        most, scales = self.tightest(edges_s), self.scales(edges_s)
        each = Constraint.of(self, most, (self.quantity, np.c_[: len(most)], self.side))
        return replace(each, scale=scales).only(np.isfinite(most) & (scales > 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class SumLimit(MeasuredLimit):
    """A limit on offset + sum_e weights[row, e] Q(seconds[row, e]), for the m3 or kWh so far, Q."""

    seconds: Ints
    weights: Floats
    bound: Floats | float
    offset: Floats | float = 0.0
    each_step: bool = False
    """Whether its rows go by the problem's steps."""

    @property
    def edges_s(self) -> Ints:
        seconds, which = np.unique(self.seconds, return_inverse=True)
        signs = np.sign(np.broadcast_to(self.weights, self.seconds.shape))
        return np.asarray(seconds[np.bincount(which.ravel(), signs.ravel()) != 0])

    def sums(self, edges_s: Ints, rates: Floats) -> Floats:
        """By row, from the quantity in each interval."""
        so_far = np.interp(self.seconds, edges_s, np.r_[0, np.cumsum(rates * np.diff(edges_s))])
        return np.asarray((so_far * self.weights).sum(axis=1) / HOUR_S + self.offset)

    def measure(self, run: Trajectory) -> tuple[Floats, Floats, Ints]:
        values = self.sums(run.edges_s, self.quantity.of(run))
        return values, np.broadcast_to(self.bound, values.shape), self.seconds.max(axis=1)

    def on_means(self, edges_s: Ints) -> "SumLimit":
        """Rows that end on edges stay, and like intervals that together make up a step."""
        seconds, kept = self.seconds, np.asarray(np.isin(self.seconds, edges_s).all(axis=1))
        if seconds.shape[1] == 2 and np.isscalar(self.bound):
            step_s = edges_s[np.searchsorted(edges_s, seconds[:, :1], "right") + np.array([-1, 0])]
            kept |= np.isin(step_s, seconds).all(axis=1) & (seconds[:, 1] <= step_s[:, 1])
        weights = np.broadcast_to(self.weights, seconds.shape) * kept[:, None]
        return replace(self, weights=weights, offset=np.where(kept, self.offset, self.bound))

    def step_weights(self, edges_s: Ints) -> Floats:
        """[row, step]: what a unit of the quantity throughout the step adds."""
        seconds, weights = np.broadcast_arrays(self.seconds, self.weights)
        total = sum(
            weight[:, None] * np.diff(np.minimum(edges_s, second[:, None]))
            for second, weight in zip(seconds.T, weights.T, strict=True)
        )
        return np.asarray(np.round(total, 6) / HOUR_S)

    def constraint(self, problem: Problem, edges_s: Ints) -> Constraint:
        weights = self.side * self.step_weights(edges_s)
        most = self.side * (self.bound - self.offset) + np.zeros(len(weights))
        return Constraint.of(self, most, (self.quantity, np.arange(weights.shape[1]), weights))


@dataclass(frozen=True, eq=False, kw_only=True)
class PeakLimit(SumLimit):
    """A peak charge. Each row is the mean of an interval, and only the highest is paid for."""

    share: float = 1.0
    """`price` is this share of the whole charge for a higher peak."""

    def cost(self, run: Trajectory) -> float:
        return self.price * float(self.excess(run).max())

    def constraint(self, problem: Problem, edges_s: Ints) -> Constraint:
        """Intervals within one step share a row."""
        each = super().constraint(problem, edges_s)
        firsts = changed_rows(each.terms[0].weights)
        return replace(each.only(firsts), most=np.minimum.reduceat(each.most, firsts))


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeLimit(MeasuredLimit):
    """A limit on one tank's volume, from `from_s` to `until_s` inclusive. They may be equal."""

    bound: float
    from_s: int
    until_s: int
    varying: tuple[Ints, Floats] | None = None
    """Seconds, and what is added to the bound at each. It is straight between them."""

    def bound_at(self, seconds: Ints) -> Floats:
        added_m3 = np.interp(seconds, *self.varying) if self.varying else np.zeros(len(seconds))
        return np.asarray(self.bound + added_m3)

    @property
    def tank(self) -> int:
        return self.quantity.added[0]

    @property
    def edges_s(self) -> Ints:
        return np.array([self.from_s, self.until_s])

    def moments_s(self, edges_s: Ints) -> Ints:
        """Volume is linear between edges, so a limit holds if it does at them and its own ends."""
        inside_s = edges_s[(edges_s > self.from_s) & (edges_s < self.until_s)]
        return np.unique(np.concatenate([self.edges_s, inside_s]))

    def room_m3(self, run: Trajectory, seconds: Ints) -> Floats:
        volume_m3 = np.interp(seconds, run.edges_s, run.volume_m3[:, self.tank])
        return np.asarray(self.side * (self.bound_at(seconds) - volume_m3))

    def reached_s(self, run: Trajectory) -> int:
        """When the tank first comes to the bound, or else nearest to it."""
        seconds = self.moments_s(run.edges_s)
        room_m3 = self.room_m3(run, seconds)
        i = int((room_m3 <= max(room_m3.min(), -self.tolerance)).argmax())
        ends = [i, max(i - 1, 0)]
        return round(np.interp(0, room_m3[ends], seconds[ends]))

    def measure(self, run: Trajectory) -> tuple[Floats, Floats, Ints]:
        seconds = self.moments_s(run.edges_s)
        volume_m3 = np.interp(seconds, run.edges_s, run.volume_m3[:, self.tank])
        return np.asarray(volume_m3), self.bound_at(seconds), seconds

    def constraint(self, problem: Problem, edges_s: Ints) -> Constraint:
        seconds = self.moments_s(edges_s)
        seconds = seconds[seconds > 0, None]
        t = np.searchsorted(edges_s, seconds) - 1
        share = (seconds - edges_s[t]) / np.diff(edges_s)[t]
        initial_m3 = ((1 - share) * (t == 0))[:, 0] * problem.initial_m3[self.tank]
        steps, weights = np.c_[t - 1, t].clip(0), np.c_[(1 - share) * (t > 0), share]
        term = self.quantity, steps, self.side * weights
        return Constraint.of(self, self.side * (self.bound_at(seconds[:, 0]) - initial_m3), term)


class Rule(Protocol):
    """A module or an object that gives limits for a problem."""

    def limits(self, problem: Problem) -> Iterable[MeasuredLimit]: ...
