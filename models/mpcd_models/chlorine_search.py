"""Finding the tanks that cause low chlorine, and the levers that mend it.

Abdallah and Kapelan (2019) choose both by hand. Here a first plan shows where chlorine is low, and
EPANET's tracer shows through which tanks that water came. Each later plan tries the next lever on
all those tanks at once, and each tank is judged by its own customers. The last plan has the best
levers of each, and the rest of the time.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.chlorine import Chlorination, Readings
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.quality import chlorine, through_tank
from mpcd_models.levers import Levers, ladder, stronger, with_levers
from mpcd_models.problem import Deadline, Plan, Planner, Problem
from mpcd_models.profile import Bools, Floats

RUNS_PER_PLAN = 220
"""A plan needs about as long as so many runs of the quality solver through its horizon."""
PLANS, LAST = 8, 2.5
"""The time is cut into so many shares where it allows, and the last plan has at least `LAST`."""
REPAIR = 0.5
"""Shares kept to mend a last plan that breaks one of the site's own limits."""
BLAMED = 40.0
"""A tank is blamed where this percentage of a customer's worst water came through it."""
GAIN, ALIKE = 0.9, 1.02
"""A lever must cut a tank's shortfall to the first share. Plans within the second go by cost."""
OVERRUN = 0.05
"""Share of the band. A plan that passes a lowered top by more shows that it cannot be kept."""


@dataclass(frozen=True)
class Findings:
    plan: Plan
    levers: dict[str, Levers]
    """Those with which `plan` was made, by tank."""
    blamed: list[str]
    never_met: list[str]
    """The customers whose chlorine was too low under every plan."""
    plans: int
    cut_short: bool
    """Whether time ran out with levers left to try."""


@dataclass(frozen=True)
class _Try:
    levers: dict[int, Levers]
    plan: Plan
    outcome: Outcome
    """Against the site's own limits, since the levers are only means."""
    readings: Readings
    lack_mg_l: Floats
    """By customer, at its worst."""


def wanted_s(run_s: float) -> float:
    """For a whole search, where one run of the quality solver takes `run_s`."""
    return PLANS * RUNS_PER_PLAN * run_s


class ChlorineSearch:
    def __init__(
        self,
        problem: Problem,
        chlorination: Chlorination,
        planner: Planner,
        suits: Callable[[Problem], bool],
    ) -> None:
        """`suits` tells whether the planner takes a problem's levers."""
        self._problem, self._chlorination = problem, chlorination
        self._planner, self._suits = planner, suits
        self._least_mg_l = chlorination.min_mg_l or 0.0
        self._tries: list[_Try] = []

    def run(self, deadline: Deadline, run_s: float) -> Findings:
        """`run_s` is what one run of the quality solver takes."""
        spare_s = 2 * run_s * (self._chlorination.start_up_runs(self._problem.duration_s) + 2)
        counted = self._problem.effort.iterations is not None
        share_s = max(deadline() / PLANS, RUNS_PER_PLAN * run_s)

        def affords(shares: float) -> bool:
            return deadline() > spare_s + (0 if counted else shares * share_s)

        def within(seconds: float) -> Deadline:
            """Under an iteration limit no plan is cut short, so that the search repeats."""
            left_s = spare_s if counted else max(deadline() - seconds, spare_s)
            return lambda: deadline() - left_s

        # With time for one plan only, that gets all of it.
        first = self._attempt({}, within(share_s if affords(2) else np.inf))
        served = self._served(first, within(share_s / 2)) if affords(1) else {}
        ladders = {k: self._ladder(first, k) for k in served}
        best = dict.fromkeys(served, first)
        while (steps := _next_steps(ladders, best, served)) and affords(1 + LAST):
            for k in steps:
                ladders[k].pop(0)
            with suppress(InputError):  # EPANET may run no schedule under some levers
                self._learn(
                    self._attempt(_kept(best) | steps, within(share_s)), best, ladders, served
                )
        # Untried levers are a better use of the last plan than none, and a weight breaks no limit.
        levers, untested = _kept(best), len(self._tries) == 1
        levers |= {
            k: s for k, s in steps.items() if untested or levers.get(k, Levers()).flow_weight
        }
        with suppress(InputError):
            repair_s = REPAIR * share_s * bool(levers) * affords(2)
            if affords(0.5):
                last = self._attempt(levers, within(deadline() - spare_s - repair_s))
                if levers and last.outcome.violations and affords(REPAIR / 2):
                    self._attempt(levers, within(np.inf), repairs=True)
        blamed = [k for k in served if first.lack_mg_l[served[k]].any()]
        return self._findings(blamed, bool(steps) or not served)

    def _attempt(
        self, levers: dict[int, Levers], deadline: Deadline, repairs: bool = False
    ) -> _Try:
        """A repair starts from the plan with these levers, and is not bound by them."""
        problem = self._problem if repairs else with_levers(self._problem, levers)
        if self._tries:
            nearest = min(
                reversed(self._tries),
                key=lambda t: (len(t.levers.items() ^ levers.items()), bool(t.outcome.violations)),
            )
            problem = replace(problem, previous=nearest.plan.schedule)
        plan = self._planner(problem, deadline)
        outcome = evaluate(self._problem, plan.schedule)
        readings = chlorine(self._problem, outcome, self._chlorination)
        lack_mg_l = np.maximum(self._least_mg_l - readings.lowest, 0)
        self._tries.append(_Try(levers, plan, outcome, readings, lack_mg_l))
        return self._tries[-1]

    def _served(self, first: _Try, deadline: Deadline) -> dict[int, Bools]:
        """By tank, the customers whose worst water came through it; the stalest tanks first."""
        worst = np.nan_to_num(first.readings.customers, nan=np.inf).argmin(axis=0)
        served = {}
        for k in first.readings.tanks.min(axis=0).argsort().tolist():
            if first.lack_mg_l.any() and deadline() > 0:
                percent = through_tank(self._problem, first.outcome, k).customers
                served[k] = percent[worst, np.arange(len(worst))] >= BLAMED
        return served

    def _ladder(self, first: _Try, k: int) -> list[Levers]:
        problem, outcome = self._problem, first.outcome
        stale = bool(first.readings.tanks[:, k].min() < self._least_mg_l)
        # Where power is free, planners count each kWh as 1.
        per_m3 = (abs(outcome.cost) or outcome.kwh) / float(first.readings.drawn_m3.sum())
        return self._taken(k, ladder(problem, k, outcome.trajectory.volume_m3[:, k], stale, per_m3))

    def _taken(self, k: int, steps: list[Levers]) -> list[Levers]:
        return [levers for levers in steps if self._suits(with_levers(self._problem, {k: levers}))]

    def _learn(
        self,
        tried: _Try,
        best: dict[int, _Try],
        ladders: dict[int, list[Levers]],
        served: dict[int, Bools],
    ) -> None:
        for k, levers in tried.levers.items():
            if levers == best[k].levers.get(k):
                best[k] = tried  # other tanks' levers may have undone what these did
            elif self._helps(tried, best[k], k, served[k]):
                best[k], more = tried, stronger(self._problem, k, levers)
                ladders[k] = self._taken(k, [more] if more else []) or ladders[k]

    def _helps(self, tried: _Try, before: _Try, k: int, served: Bools) -> bool:
        tank = tried.levers[k].applied(self._problem.plant.tanks[k])
        highest_m3 = tried.outcome.trajectory.volume_m3[:, k].max()
        kept = highest_m3 <= tank.max_m3 + OVERRUN * tank.band_m3
        return bool(kept and tried.lack_mg_l[served].sum() < GAIN * before.lack_mg_l[served].sum())

    def _findings(self, blamed: list[int], levers_left: bool) -> Findings:
        """No chlorine is worth another limit, and no money is worth chlorine."""
        tries, names = self._tries, self._problem.plant.tank_names
        fewest = min(len(t.outcome.violations) for t in tries)
        sound = [t for t in tries if len(t.outcome.violations) == fewest]
        least_mg_l = min(t.lack_mg_l.sum() for t in sound)
        chosen = min(
            (t for t in sound if t.lack_mg_l.sum() <= ALIKE * least_mg_l),
            key=lambda t: t.outcome.cost,
        )
        always = np.all([t.lack_mg_l > 0 for t in tries], axis=0)
        customers = hydraulics_of(self._problem).network.customers
        return Findings(
            chosen.plan,
            {names[k]: levers for k, levers in sorted(chosen.levers.items())},
            [names[k] for k in blamed],
            [customers[n] for n in np.argsort(-chosen.lack_mg_l, kind="stable") if always[n]],
            len(tries),
            levers_left and bool(least_mg_l),
        )


def _kept(best: dict[int, _Try]) -> dict[int, Levers]:
    return {k: tried.levers[k] for k, tried in best.items() if k in tried.levers}


def _next_steps(
    ladders: dict[int, list[Levers]], best: dict[int, _Try], served: dict[int, Bools]
) -> dict[int, Levers]:
    """For each tank whose customers still lack chlorine."""
    return {
        k: left[0] for k, left in ladders.items() if left and best[k].lack_mg_l[served[k]].any()
    }
