"""How a network is chlorinated, and what its customers get."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpcd_models.evaluate import Outcome
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints, Profile
from mpcd_models.rules.priorities import Violation

NODES_NAMED = 40


@dataclass(frozen=True)
class Chlorination:
    """Laid over the model's own quality sections. None leaves a setting to those."""

    source_dose_mg_l: float | None = None
    pump_dose_mg_l: float | None = None
    doses_mg_l: Mapping[str, float] = field(default_factory=dict)
    """By node. A dose tops up the water that leaves a node, to this much."""
    initial_mg_l: float | None = None
    initial_at_mg_l: Mapping[str, float] = field(default_factory=dict)
    bulk_decay_per_day: float | None = None
    wall_decay_m_per_day: float | None = None
    step_s: int | None = None
    start_up_s: int = 7 * DAY_S
    min_mg_l: float | None = None

    def start_up_runs(self, duration_s: int) -> int:
        """How often a schedule is run before the run that counts."""
        return -(-self.start_up_s // duration_s)


@dataclass(frozen=True)
class Readings:
    """Of chlorine, water age or a tracer, at the end of each of EPANET's steps."""

    edges_s: Ints
    customers: Floats
    """[interval, customer]; NaN while it draws nothing."""
    drawn_m3: Floats
    """[interval, customer]"""
    tanks: Floats
    """[interval, tank]"""

    def mean(self, least: float = 0.0) -> float:
        """By demand, with what is below `least` as 0 (Abdallah and Kapelan 2019, equation 18)."""
        counted = np.where(self.customers >= least, self.customers, 0)
        return float((counted * self.drawn_m3).sum(dtype=float) / self.drawn_m3.sum(dtype=float))

    @property
    def lowest(self) -> Floats:
        """By customer."""
        return np.asarray(np.fmin.reduce(self.customers, axis=0, initial=np.inf))

    def course(self, least: float = 0.0) -> Profile:
        """The lowest of all customers, the mean by demand, and the percentage below `least`."""
        drawn_m3 = self.drawn_m3.sum(axis=1, keepdims=True)
        shares = self.drawn_m3 / np.where(drawn_m3 > 0, drawn_m3, np.nan)
        mean = (np.nan_to_num(self.customers) * shares).sum(axis=1)
        below = 100 * ((self.customers < least) * shares).sum(axis=1)
        lowest = np.fmin.reduce(self.customers, axis=1)
        return Profile(self.edges_s, np.column_stack([lowest, mean, below]))


@dataclass(frozen=True)
class Extreme:
    value: float
    node: str
    hour: float

    @classmethod
    def of(cls, readings: Readings, nodes: tuple[str, ...], sign: int) -> "Extreme":
        """The highest, or with a sign of -1 the lowest."""
        i, n = divmod(int(np.nanargmax(sign * readings.customers)), len(nodes))
        hour = float(readings.edges_s[i + 1] / HOUR_S)
        return cls(float(readings.customers[i, n]), nodes[n], hour)


@dataclass(frozen=True)
class Quality:
    """What one schedule brings to the customers."""

    min_mg_l: float | None
    lowest_mg_l: Extreme
    weighted_mg_l: float
    low_nodes: Mapping[str, float]
    """The lowest chlorine of each customer that is ever below the limit, worst first."""
    oldest_h: Extreme
    mean_age_h: float
    chlorine_mg_l: Profile
    age_h: Profile
    """Both as `Readings.course`."""

    @classmethod
    def of(
        cls, chlorine: Readings, age: Readings, nodes: tuple[str, ...], min_mg_l: float | None
    ) -> "Quality":
        by_node = sorted(zip(chlorine.lowest.tolist(), nodes, strict=True))
        return cls(
            min_mg_l,
            Extreme.of(chlorine, nodes, -1),
            chlorine.mean(min_mg_l or 0),
            {node: mg_l for mg_l, node in by_node if mg_l < (min_mg_l or 0)},
            Extreme.of(age, nodes, 1),
            age.mean(),
            chlorine.course(min_mg_l or 0),
            age.course(),
        )

    def held_against(self, outcome: Outcome, never_met: list[str]) -> Outcome:
        """With a violation if chlorine is too low; `never_met` are the nodes beyond a search."""
        if not self.low_nodes:
            return outcome
        low, others = self.lowest_mg_l, [node for node in self.low_nodes if node not in never_met]
        text = f"chlorine falls to {low.value:.3f} mg/l at node {low.node} at hour {low.hour:.4g}"
        text += f", below {self.min_mg_l:g} mg/l"
        if never_met:
            text += f"; no schedule tried met the limit at {_listed(never_met)}"
        if others:
            text += f"; this one misses it {'also ' * bool(never_met)}at {_listed(others)}"
        broken = Violation("chlorine", low.node, text, second=round(3600 * low.hour))
        return replace(outcome, violations=(*outcome.violations, broken))


def _listed(nodes: list[str]) -> str:
    more = len(nodes) - NODES_NAMED
    return ", ".join(nodes[:NODES_NAMED]) + f" and {more} more" * (more > 0)
