"""What overrides would do: two plans from the same state, one with them and one without."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from mpcd.control.billing_state import BillingState
from mpcd.control.deadline import in_seconds
from mpcd.control.demand.forecaster import Forecaster
from mpcd.control.fallbacks import without_end_targets
from mpcd.control.guard.run_log import RunLog
from mpcd.control.problem import build_problem
from mpcd.readings import LONGEST_GAP_S, recorded
from mpcd.site.display import Display
from mpcd.site.overrides import Override
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.forecast import WEEK_S
from mpcd_models.planners import planner
from mpcd_models.problem import Hold, Problem
from mpcd_models.profile import HOUR_S
from mpcd_models.rules.priorities import Violation, severity
from mpcd_models.schedule import running

PATIENCE_S = 60
"""The least time limit of a preview's plans. A plan ends sooner once it is good enough."""
AFTERMATH_S = 24 * HOUR_S
"""The plans go on for this long after an override, so that they pay for the water it took."""
_BY_LEVELS = "mpcd found no plan as safe as level control, so the levels are those of that."
_OUT_OF_BAND = "tank_low", "tank_high"
_KEPT_OUT = "unavailable", "not_following", "no_flow"


class Present:
    """The running daemon's levels, pumps and forecast, as its journal has them."""

    def __init__(self, site: Site, journal: Journal, now: datetime) -> None:
        self._journal, self._now, self._forecaster = journal, now, Forecaster(site, journal)
        self.start = now.replace(second=0, microsecond=0)
        recent = now - timedelta(seconds=LONGEST_GAP_S)
        levels = [*journal.latest("estimate", recent), *journal.latest("tank", recent)]
        levels.sort(key=lambda record: record.time)
        self._volume_m3 = {record.name: record.fields["volume_m3"] for record in levels}
        self.known = self._volume_m3.keys() >= set(site.plant.tank_names)
        self._band_m3 = site.in_service(site.override_rules(now, 1).area_shares()).plant.band_m3

    @property
    def note(self) -> str:
        if self.known:
            return "From the daemon's present levels and pumps, with its forecast of demand."
        return "From the site file's levels, and not from a running daemon's."

    def problem(self, site: Site, span_s: int) -> Problem:
        journal, now, start, plant = self._journal, self._now, self.start, site.plant
        problem = build_problem(site, journal, start, span_s, forecaster=self._forecaster).problem
        runs, settings = RunLog(), dict[str, float]()
        for reading in recorded(journal, now - timedelta(days=1), now) if self.known else ():
            settings |= reading.settings
            runs.see(reading.settings, (reading.time - start).total_seconds())
        past = runs.past(plant.pumps, running(settings), 0, 0)
        lag_s = site.calendar.into_step_s(start, int(site.control.grid))
        problem = replace(problem, past=replace(past, grid_lag_s=lag_s))
        if not self.known:
            return problem
        alarms = (record.fields for record in journal.latest("alarm") if record.fields["active"])
        stuck = {a["subject"] for a in alarms if a["cause"] in _KEPT_OUT} & settings.keys()
        holds = [Hold(link, settings[link], 0, span_s) for link in sorted(stuck)]
        problem = replace(
            problem,
            initial_m3=plant.per_tank(self._volume_m3) * (plant.band_m3 / self._band_m3),
            holds=(*holds, *(hold for hold in problem.holds if hold.link not in stuck)),
        )
        return BillingState(site, journal, now).carried_into(problem)


def span_s(site: Site, start: datetime, proposed: Sequence[Override]) -> int:
    """The site's horizon, or up to a week to take in the overrides. It ends with a step."""
    needed_s = max((override.until - start).total_seconds() for override in proposed) + AFTERMATH_S
    whole_s = int(min(max(needed_s, site.control.horizon), WEEK_S))
    return whole_s - site.calendar.into_step_s(start + timedelta(seconds=whole_s), site.step_s)


@dataclass(frozen=True)
class Planned:
    site: Site
    problem: Problem
    outcome: Outcome
    planner: str

    @property
    def optimised(self) -> bool:
        return self.planner != "level" or self.site.control.method == "level"

    @cached_property
    def supply_h(self) -> dict[str, float]:
        """The fewest hours of supply, by tank that has customers."""
        problem, run = self.problem, self.outcome.trajectory
        hours = self.site.storage.hours(problem.demand_m3h, run.edges_s, run.volume_m3).min(axis=0)
        served = np.flatnonzero(problem.plant.has_customers(problem.step_demand_m3)).tolist()
        return {problem.plant.tank_names[k]: round(float(hours[k]), 1) for k in served}


def _planned(site: Site, problem: Problem) -> Planned:
    problem = replace(problem, effort=replace(problem.effort, stop_early=True))
    patience_s = max(PATIENCE_S, site.control.time_limit)
    plan = planner(site.control.method)(problem, in_seconds(patience_s))
    outcome = evaluate(problem, plan.schedule)
    if problem.hydraulics and any(v.kind in _OUT_OF_BAND for v in outcome.violations):
        # On a model a controller's plan is sound for its first hours only, and later plans mend it.
        effort = replace(problem.effort, stop_early=False)
        whole = replace(problem, effort=effort, previous=plan.schedule)
        mended = planner(site.control.method)(whole, in_seconds(patience_s / 3))
        both = (plan, outcome), (mended, evaluate(problem, mended.schedule))
        plan, outcome = min(both, key=lambda each: severity(each[1].violations))
    return Planned(site, problem, without_end_targets(outcome), plan.planner)


@dataclass(frozen=True)
class Preview:
    usual: Planned
    changed: Planned

    @classmethod
    def of(
        cls,
        site: Site,
        start: datetime,
        pose: Callable[[Site], Problem],
        proposed: Sequence[Override],
    ) -> "Preview":
        """Plan both. `pose` gives a site's problem from `start`. A cell is out throughout."""
        cells = [replace(o, begins=start) for o in proposed if o.kind == "cell_out"]
        before, after = (
            site.in_service(own.override_rules(start, 1).area_shares())
            for own in (site, site.with_overrides([*site.overrides, *cells]))
        )
        usual = pose(before)
        problem = usual if after.area_shares == before.area_shares else pose(after)
        span_s = usual.duration_s
        more = after.with_overrides(proposed).override_rules(start, span_s)
        out = {hold.link for hold in more.holds() if not hold.setting}
        known = set(site.override_rules(start, span_s).holds())
        stuck = [h for h in problem.holds if h not in known and not (h.setting and h.link in out)]
        told = site.with_overrides([*site.overrides, *proposed]).override_rules(start, span_s)
        problem = replace(
            problem,
            holds=(*stuck, *(h for h in told.holds() if all(h.link != s.link for s in stuck))),
            site_rules=(*problem.site_rules, *more.rules()),
            demand_m3h=more.with_extra_demand(problem.demand_m3h),
        )
        return cls(_planned(before, usual), _planned(after, problem))

    @cached_property
    def extra_cost(self) -> float | None:
        """The difference in cost between the two linear relaxations, at equal final levels.

        The plans' own bills would mostly show how each happened to be rounded to whole runs.
        """
        from mpcd_models.planners.milp import relaxed_cost  # the daemon's process needs no Pyomo

        costs, usual = [], self.usual.outcome
        for problem in (self.usual.problem, self.changed.problem):
            found = relaxed_cost(replace(problem, previous=usual.schedule), in_seconds(PATIENCE_S))
            if not found:
                return None
            costs.append(found[0] + refill_cost(problem, found[1], usual))
        return costs[1] - costs[0]

    @property
    def _out_of_band(self) -> Violation | None:
        """The first time that a tank leaves its limits."""
        left = (v for v in self.changed.outcome.violations if v.kind in _OUT_OF_BAND)
        return min(left, key=lambda violation: violation.second or 0, default=None)

    def figures(self) -> dict[str, Any]:
        changed, first, cost = self.changed, self._out_of_band, self.extra_cost
        hold_s = first.second or 0 if first else changed.problem.duration_s
        display, start = Display(changed.site), changed.problem.start
        return {
            "tanks_hold": not first,
            "hold_hours": round(hold_s / HOUR_S, 2),
            "first_tank": first and first.subject,
            "extra_cost": None if cost is None else round(cost, 2),
            "supply_hours": changed.supply_h,
            "usual_supply_hours": self.usual.supply_h,
            "broken": [display.broken(start, v) for v in changed.outcome.violations],
            "answer": self.answer,
        }

    @property
    def answer(self) -> str:
        whose = "" if self.changed.optimised else _BY_LEVELS
        return " ".join(filter(None, [whose, self._holding(), self._supply(), self._price()]))

    def _holding(self) -> str:
        problem, display = self.changed.problem, Display(self.changed.site)
        if not (first := self._out_of_band):
            return f"The tanks hold for all {problem.duration_s / HOUR_S:.0f} h."
        second, limit = first.second or 0, "minimum" if first.kind == "tank_low" else "maximum"
        when = f"after {second / HOUR_S:.1f} h, on {display.time(problem.start, second)}"
        return f"The tanks do not hold: {first.subject} is at its {limit} {when}."

    def _supply(self) -> str:
        ours, usual = self.changed.supply_h, self.usual.supply_h
        if not (tank := min(ours, key=ours.__getitem__, default=None)):
            return ""
        without = f", against {usual[tank]:.1f} h without it" if tank in usual else ""
        return f"The least supply in store is {ours[tank]:.1f} h, in {tank}{without}."

    def _price(self) -> str:
        if (cost := self.extra_cost) is None:
            return "Its cost could not be worked out in time."
        amount = f"{abs(cost):,.2f} {self.usual.site.file.site.currency}".strip()
        return f"It costs about {amount} {'more' if cost >= 0 else 'less'}, at equal levels."


def from_now(
    site: Site, journal: Journal, now: datetime, proposed: Sequence[Override]
) -> dict[str, Any]:
    """A preview's figures from the daemon's state. `site` has the journal's overrides."""
    present = Present(site, journal, now)
    whole_s = span_s(site, present.start, proposed)
    if not any(override.seconds(present.start, whole_s) for override in proposed):
        return {"answer": "It begins over a week from now, so its effect cannot be told yet."}
    preview = Preview.of(site, present.start, lambda s: present.problem(s, whole_s), proposed)
    note = present.note
    if preview.changed.site.area_shares != preview.usual.site.area_shares:
        note += " The cell is taken as out from now until the plan ends."
    return preview.figures() | {"note": note}
