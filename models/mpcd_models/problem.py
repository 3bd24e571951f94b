"""The question that every planner answers, and the form of the answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from mpcd_models.plant import Plant
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile, changed_rows, during
from mpcd_models.schedule import Schedule

if TYPE_CHECKING:
    from mpcd_models.billing.meter import Meter
    from mpcd_models.hydraulics.network import Hydraulics
    from mpcd_models.rules.limits import Rule

R = TypeVar("R")


@dataclass(frozen=True)
class Rules:
    """What the operator asks of a schedule, beside the limits of the tanks."""

    max_starts: int | None = None
    """Per pump and 24 h."""
    grid_s: int = 60
    """Pumps switch only at multiples of this."""
    never_full: bool = False
    """Tanks may not touch their top."""
    even_wear: bool = False
    pump_max_starts: Mapping[str, int] = field(default_factory=dict, hash=False)
    """Pumps' own limits, which replace `max_starts`."""

    def max_starts_by_pump(self, plant: Plant) -> dict[str, int]:
        """The limits of the pumps that have one. `max_starts` does not apply to transfer valves."""
        pumps = [pump for pump in plant.pumps if pump not in plant.transfer_valves]
        usual = {} if self.max_starts is None else dict.fromkeys(pumps, self.max_starts)
        return usual | dict(self.pump_max_starts)


@dataclass(frozen=True)
class Effort:
    """How a planner searches."""

    seed: int = 0
    iterations: int | None = None
    """With a limit, a search paces itself by that and not by the clock, so it repeats exactly."""
    fine: bool = False
    """Whether tables of states may switch inside a step. Models and controllers always may."""
    stop_early: bool = False
    """For a plan that is soon replaced. It hedges against the forecast's error, and the search
    ends at the first plan that is safe."""
    near_miss: bool = False
    """Failing a valid schedule, return the one of least penalised cost instead of the safest.
    For a caller that only learns from it."""


@dataclass(frozen=True)
class Hold:
    """A pump or valve that no schedule may change from `from_s` until `until_s`."""

    link: str
    setting: float
    from_s: int
    until_s: int


@dataclass(frozen=True)
class Past:
    """What the pumps did before second 0."""

    running: frozenset[str]
    starts_s: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The (negative) seconds at which each pump started in the last 24 h."""
    grid_lag_s: int = 0
    """Time since the last point of the switching grid."""
    switched_s: Mapping[str, int] = field(default_factory=dict)
    """The second (0 or less) at which each pump last started or stopped, where that is known."""
    source_m3h: Mapping[str, float] = field(default_factory=dict)
    """Each source's mean flow in the step before, where that is known."""
    run_h: Mapping[str, float] = field(default_factory=dict)
    """The hours that each pump has run."""
    settings: Mapping[str, float] = field(default_factory=dict)
    """The pumps' speeds at second 0, where they are known."""
    changes_s: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The seconds at which each pump started, stopped or changed its speed in the last 24 h."""


class Cycle(NamedTuple):
    """From one start of a tank's pumps to the next, under today's control."""

    hours: float
    depth: float
    """How far the tank is drawn down in a cycle, as a share of its band."""


@dataclass(frozen=True)
class Problem:
    """All that a planner needs to know. Seconds count from `start`."""

    plant: Plant
    start: datetime
    edges_s: Ints
    """Boundaries of the steps, from 0 to the end of the horizon."""
    demand_m3h: Profile
    """One column per zone."""
    prices: Profile
    """Per kWh, one column per station."""
    initial_m3: Floats
    end_m3: Floats
    """The least that each tank is to hold at the end."""
    margin_m3: Floats
    """Distance to keep from both limits of each tank, against forecast error."""
    rules: Rules = Rules()
    past: Past | None = None
    """None for a schedule that stands alone: it repeats, so its last step precedes its first."""
    hydraulics: Hydraulics | None = None
    """Given where an EPANET model says what the pumps do, in place of their tables of states."""
    previous: Schedule | None = None
    """The rest of the last plan, which a planner may start from."""
    holds: tuple[Hold, ...] = ()
    meters: tuple[Meter, ...] = ()
    """The meters that charge for more than `prices` says, such as for peaks."""
    site_rules: tuple[Rule, ...] = ()
    """Further rules, such as reserves, power caps, abstraction licences and a user's own."""
    effort: Effort = Effort()
    fullest_s: int = 6 * HOUR_S
    """A second at which tanks with a least turnover should be high, and again every 24 h."""
    usual_cycle: Cycle | None = None
    """Given while pumps have starts to spare, which may then go to keep the tanks fuller."""
    area_shares: Profile | None = None
    """By tank, for a simulated plant whose cells go out of service. Its volumes stay those that the
    whole tank holds at the same level. A planner is given the smaller tank in place of this."""

    def area_at(self, seconds: Ints | float) -> Floats | float:
        return self.area_shares.at(seconds) if self.area_shares else 1.0

    def area_changes_s(self, after_s: int) -> int:
        """When a cell next goes out or comes back, or else a second that never comes."""
        changes_s = self.area_shares.changes_s.tolist() if self.area_shares else []
        return next((second for second in changes_s if second > after_s), 2**62)

    @property
    def duration_s(self) -> int:
        return int(self.edges_s[-1])

    @cached_property
    def step_hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S

    @cached_property
    def step_demand_m3(self) -> Floats:
        """[step, zone]"""
        return self.demand_m3h.mean_over(self.edges_s) * self.step_hours[:, None]

    @cached_property
    def max_starts(self) -> Floats:
        """By pump, in 24 h; infinite where there is no limit."""
        most = self.rules.max_starts_by_pump(self.plant)
        return np.array([most.get(pump, np.inf) for pump in self.plant.pumps], dtype=float)

    @property
    def counts_starts(self) -> bool:
        """Whether starts have a limit or a price."""
        return bool(np.isfinite(self.max_starts).any() or self.plant.start_costs.any())

    @property
    def has_peak_charges(self) -> bool:
        return any(meter.peaks for meter in self.meters)

    @cached_property
    def running_before(self) -> Bools:
        """By pump, whether it is known to run as the plan begins."""
        running = self.past.running if self.past else frozenset()
        return np.array([pump in running for pump in self.plant.pumps], dtype=bool)

    @property
    def grid_lag_s(self) -> int:
        return self.past.grid_lag_s if self.past else 0

    def rules_of(self, kind: type[R]) -> list[R]:
        return [rule for rule in self.site_rules if isinstance(rule, kind)]

    def direct_m3h(self, seconds: Ints) -> Floats:
        """[second, direct zone]: what the customers of each zone without storage draw."""
        plant = self.plant
        columns = [plant.zone_names.index(zone.tank) for zone in plant.direct_zones]
        return np.asarray(
            self.demand_m3h.at(seconds)[:, columns] * [z.share for z in plant.direct_zones]
        )

    def on_grid(self, seconds: Ints) -> Bools:
        return np.asarray((seconds + self.grid_lag_s) % self.rules.grid_s == 0)

    def held(self, edges_s: Ints) -> Floats:
        """[interval, link]: the setting of any hold that reaches into the interval, else NaN."""
        settings = np.full((len(edges_s) - 1, len(self.plant.links)), np.nan)
        # Where two meet in one interval, the earlier stands.
        for hold in sorted(self.holds, key=lambda hold: -hold.from_s):
            touched = during(hold.from_s, hold.until_s, edges_s)
            settings[touched, self.plant.links.index(hold.link)] = hold.setting
        return settings

    def held_by_minute(self) -> dict[int, dict[str, float]]:
        """The held links' settings from second 0, and from each minute at which they change."""
        edges_s = np.r_[np.arange(0, self.duration_s, 60), self.duration_s]
        held, links = np.nan_to_num(self.held(edges_s), nan=-1), self.plant.links
        return {
            int(edges_s[i]): {k: s for k, s in zip(links, held[i].tolist(), strict=True) if s >= 0}
            for i in changed_rows(held)
        }

    def started(self, running: Bools) -> Bools:
        """[interval, pump]: whether the pump starts there, from `running` in the same shape."""
        before = np.concatenate([running[-1:], running[:-1]])
        if self.past:
            before[0] = self.running_before
        return np.asarray(running & ~before)


@dataclass(frozen=True)
class Plan:
    """A planner's answer. Its cost comes from `evaluate`, never from the planner."""

    schedule: Schedule
    planner: str
    gap: float | None = None
    """Proved distance from the optimum, as a fraction of the cost."""
    bound: float | None = None
    """No schedule that keeps every limit costs less. Given only where that is proved."""


Deadline = Callable[[], float]
"""Tells the seconds that are left. It may drop to zero at any moment."""


class OutOfTime(Exception):
    """A search has reached its deadline."""


Planner = Callable[[Problem, Deadline], Plan]
