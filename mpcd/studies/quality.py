"""Water quality in `plan`, `compare` and `replay`. A site without it spends no time on it."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from mpcd.report.comparison import Comparison
from mpcd.report.quality import start_up_words
from mpcd.site.quality import QualitySection
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome
from mpcd_models.planners import planner, unsuited
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.quality.chlorine import Quality

if TYPE_CHECKING:
    from mpcd_models.quality.chlorine_search import Findings

LINK_HOUR_S = 1e-5
"""Rough seconds per link and simulated hour, for chlorine and age under two schedules."""
UNASKED_SHARE = 0.25
"""Chlorine that only the model asks for is left out if it needs more of the time limit."""
LONGEST_SEARCH_S = 300


class QualityStudy:
    """Simulates the baseline's quality at once, which also shows how long a simulation takes."""

    def __init__(
        self, site: Site, problem: Problem, baseline: Outcome, limit_s: float = float("inf")
    ) -> None:
        self._problem, self._words = problem, ""
        self._baseline: Quality | None = None
        self._searches = False
        self.judging_s = 0.0
        """Seconds to simulate the quality of one schedule."""
        model = site.network
        if not model or not (site.file.quality or model.chlorine_mg_l):
            return
        section = site.file.quality or QualitySection()
        self._chlorination = section.build(model)
        self._runs = self._chlorination.start_up_runs(problem.duration_s) + 1
        likely_s = LINK_HOUR_S * len(model.links) * self._runs * problem.step_hours.sum()
        if not site.file.quality and likely_s > UNASKED_SHARE * limit_s:
            needed_s = likely_s / UNASKED_SHARE + 1
            self._words = f"The model's chlorine is left out; it needs --time-limit {needed_s:.0f}."
            return
        began = time.monotonic()
        try:
            self._words, self._baseline = section.words(model), self._quality(baseline)
        except InputError as error:
            if site.file.quality:
                raise InputError(f"{site.path}: quality: {error}") from None
            self._words = f"The model's chlorine is left out: {error}."
        self._searches = bool(section.search and section.min_chlorine)
        self.judging_s = time.monotonic() - began

    def _quality(self, outcome: Outcome) -> Quality:
        from mpcd_models.quality.simulation import quality  # other sites need no EPANET

        return quality(self._problem, outcome, self._chlorination)

    @property
    def _run_s(self) -> float:
        """Seconds for one period of chlorine alone, which takes about 0.4 of the time with age."""
        return 0.4 * self.judging_s / self._runs

    def limit_s(self, site: Site, given: float | None) -> float:
        """The time limit. On a bare model with none given, a chlorine search sets its own."""
        if given or not (self._searches and site.is_bare_model):
            return site.control.time_limit
        from mpcd_models.quality.chlorine_search import wanted_s

        return max(site.control.time_limit, min(round(wanted_s(self._run_s)), LONGEST_SEARCH_S))

    def plan(self, method: str, deadline: Deadline) -> tuple[Plan, "Findings | None"]:
        if not self._searches:
            return planner(method)(self._problem, deadline), None
        from mpcd_models.quality.chlorine_search import ChlorineSearch

        def suits(problem: Problem) -> bool:
            return not unsuited(method, problem)

        search = ChlorineSearch(self._problem, self._chlorination, planner(method), suits)
        found = search.run(deadline, self._run_s)
        return found.plan, found

    def added_to(self, result: Comparison, found: "Findings | None" = None) -> Comparison:
        """Adds both operations' quality, and any violation of the limit on chlorine."""
        if not (baseline := self._baseline):
            return replace(result, quality_note=self._words)
        ours = self._quality(result.outcome)
        start_up = start_up_words(self._chlorination, self._problem.duration_s, ours)
        words = f"{self._words} {start_up}"
        if self._searches and not found:
            words += " The limit on chlorine is only checked here; `mpcd plan` finds levers for it."
        return replace(
            result,
            outcome=ours.held_against(result.outcome, found.never_met if found else []),
            baseline=baseline.held_against(result.baseline, []),
            qualities={"mpcd": ours, "baseline": baseline},
            quality_note=words,
            findings=found,
        )
