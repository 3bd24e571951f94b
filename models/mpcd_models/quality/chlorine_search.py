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

from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.problem import Deadline, Plan, Planner, Problem
from mpcd_models.profile import Bools, Floats
from mpcd_models.quality.chlorine import Chlorination, Readings
from mpcd_models.quality.levers import Levers, ladder, stronger, with_levers
from mpcd_models.quality.simulation import chlorine, through_tank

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
    """Judged by the site's own limits, and not by the levers."""
    readings: Readings
    lack_mg_l: Floats
    """By customer: its greatest shortfall of chlorine."""


@dataclass
class _Suspect:
    """A tank that may cause low chlorine."""

    served: Bools
    """The customers whose worst water came through it."""
    ladder: list[Levers]
    """The levers that are left to try."""
    best: _Try

    def lack_mg_l(self, tried: _Try) -> float:
        return float(tried.lack_mg_l[self.served].sum())


class _Budget:
    """The time, in shares of one plan each, less what it takes to judge the last plan."""

    def __init__(self, deadline: Deadline, run_s: float, start_up_runs: int, counted: bool) -> None:
        self._deadline, self._counted = deadline, counted
        self._spare_s = 2 * run_s * (start_up_runs + 2)
        self._share_s = max(deadline() / PLANS, RUNS_PER_PLAN * run_s)

    def affords(self, shares: float) -> bool:
        return self._deadline() > self._spare_s + (0 if self._counted else shares * self._share_s)

    def within(self, shares: float) -> Deadline:
        return self._until(self._deadline() - shares * self._share_s)

    def all_but(self, shares: float) -> Deadline:
        return self._until(self._spare_s + shares * self._share_s)

    def _until(self, left_s: float) -> Deadline:
        """Under an iteration limit no plan is cut short, so that the search repeats."""
        left_s = self._spare_s if self._counted else max(left_s, self._spare_s)
        return lambda: self._deadline() - left_s


def wanted_s(run_s: float) -> float:
    """The time for a whole search, where one run of the quality solver takes `run_s`."""
    return PLANS * RUNS_PER_PLAN * run_s


class ChlorineSearch:
    def __init__(
        self,
        problem: Problem,
        chlorination: Chlorination,
        planner: Planner,
        suits: Callable[[Problem], bool],
    ) -> None:
        """Plans `problem` under one set of levers after another.

        Args:
            problem: It must have an EPANET model.
            chlorination: The doses, the decay and the limit.
            planner: Makes each plan.
            suits: Whether `planner` can take a problem with some levers set.
        """
        self._problem, self._chlorination = problem, chlorination
        self._planner, self._suits = planner, suits
        self._least_mg_l = chlorination.min_mg_l or 0.0
        self._tries: list[_Try] = []
        self._suspects: dict[int, _Suspect] = {}

    def run(self, deadline: Deadline, run_s: float) -> Findings:
        """`run_s` is what one run of the quality solver takes."""
        runs = self._chlorination.start_up_runs(self._problem.duration_s)
        budget = _Budget(deadline, run_s, runs, self._problem.effort.iterations is not None)
        # With time for one plan only, that gets all of it.
        first = self._attempt({}, budget.within(1) if budget.affords(2) else budget.all_but(0))
        if budget.affords(1):
            self._trace(first, budget.within(0.5))
        while (steps := self._next_steps()) and budget.affords(1 + LAST):
            for k in steps:
                self._suspects[k].ladder.pop(0)
            with suppress(InputError):  # EPANET may run no schedule under some levers
                self._learn(self._attempt(self._kept() | steps, budget.within(1), near_miss=True))
        with suppress(InputError):
            self._finish(steps, budget)
        return self._findings(levers_left=bool(steps) or not self._suspects)

    def _kept(self) -> dict[int, Levers]:
        return {k: s.best.levers[k] for k, s in self._suspects.items() if k in s.best.levers}

    def _next_steps(self) -> dict[int, Levers]:
        """The next levers for each tank whose customers still lack chlorine."""
        return {
            k: s.ladder[0] for k, s in self._suspects.items() if s.ladder and s.lack_mg_l(s.best)
        }

    def _finish(self, untried: dict[int, Levers], budget: _Budget) -> None:
        # Untried levers are a better use of the last plan than none, and a weight breaks no limit.
        levers, untested = self._kept(), len(self._tries) == 1
        levers |= {
            k: s for k, s in untried.items() if untested or levers.get(k, Levers()).flow_weight
        }
        if not budget.affords(0.5):
            return
        last = self._attempt(levers, budget.all_but(REPAIR if levers and budget.affords(2) else 0))
        if levers and last.outcome.violations and budget.affords(REPAIR / 2):
            self._attempt(levers, budget.all_but(0), repairs=True)

    def _attempt(
        self,
        levers: dict[int, Levers],
        deadline: Deadline,
        repairs: bool = False,
        near_miss: bool = False,
    ) -> _Try:
        """A repair starts from the plan with these levers, and is not bound by them. Levers are
        judged by a near miss, since in a short search the safest plan may ignore them."""
        problem = self._problem if repairs else with_levers(self._problem, levers)
        problem = replace(problem, effort=replace(problem.effort, near_miss=near_miss))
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

    def _trace(self, first: _Try, deadline: Deadline) -> None:
        """Each tank that there is time for becomes a suspect, the stalest first."""
        worst = np.nan_to_num(first.readings.customers, nan=np.inf).argmin(axis=0)
        for k in first.readings.tanks.min(axis=0).argsort().tolist():
            if first.lack_mg_l.any() and deadline() > 0:
                percent = through_tank(self._problem, first.outcome, k).customers
                served = percent[worst, np.arange(len(worst))] >= BLAMED
                self._suspects[k] = _Suspect(served, self._ladder(first, k), first)

    def _ladder(self, first: _Try, k: int) -> list[Levers]:
        problem, outcome = self._problem, first.outcome
        stale = bool(first.readings.tanks[:, k].min() < self._least_mg_l)
        # Where power is free, planners count each kWh as 1.
        per_m3 = (abs(outcome.cost) or outcome.kwh) / float(first.readings.drawn_m3.sum())
        return self._taken(k, ladder(problem, k, outcome.trajectory.volume_m3[:, k], stale, per_m3))

    def _taken(self, k: int, steps: list[Levers]) -> list[Levers]:
        return [levers for levers in steps if self._suits(with_levers(self._problem, {k: levers}))]

    def _learn(self, tried: _Try) -> None:
        for k, levers in tried.levers.items():
            suspect = self._suspects[k]
            if levers == suspect.best.levers.get(k):
                suspect.best = tried  # other tanks' levers may have undone what these did
            elif self._helps(tried, k):
                suspect.best, more = tried, stronger(self._problem, k, levers)
                suspect.ladder = self._taken(k, [more] if more else []) or suspect.ladder

    def _helps(self, tried: _Try, k: int) -> bool:
        suspect = self._suspects[k]
        tank = tried.levers[k].applied(self._problem.plant.tanks[k])
        highest_m3 = tried.outcome.trajectory.volume_m3[:, k].max()
        kept = highest_m3 <= tank.max_m3 + OVERRUN * tank.band_m3
        return bool(kept and suspect.lack_mg_l(tried) < GAIN * suspect.lack_mg_l(suspect.best))

    def _findings(self, levers_left: bool) -> Findings:
        """Picks the plan with the fewest violations, then the least shortfall, then least cost."""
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
            [names[k] for k, suspect in self._suspects.items() if suspect.lack_mg_l(tries[0])],
            [customers[n] for n in np.argsort(-chosen.lack_mg_l, kind="stable") if always[n]],
            len(tries),
            levers_left and bool(least_mg_l),
        )
