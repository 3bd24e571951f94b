"""A replay from its inputs to its comparison."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import Planning
from mpcd.report.accuracy import ModelAccuracy
from mpcd.report.comparison import Comparison
from mpcd.report.operation import Operation
from mpcd.simulation.build import simulated_plant, with_mismatch, with_overrides
from mpcd.simulation.plant_file import on_plant
from mpcd.site.site import Site
from mpcd.studies.baseline import off_grid, with_free_end
from mpcd.studies.closed_loop import closed_loop, handed_back
from mpcd.studies.replay.foresight import Foresight
from mpcd.studies.replay.joined import joined
from mpcd.studies.replay.publishing import publish
from mpcd.studies.replay.recorded import Recorded, RecordedHistory
from mpcd_adapters.journal import Journal, Recorder
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.network import Network
from mpcd_models.problem import Problem

FAILED_PERCENT = 1
"""Foresight that costs so much more than the closed loop is no yardstick."""


@dataclass(frozen=True)
class Replay:
    """All that a replay needs, so that it can be sent to another process or machine."""

    site: Site
    start: datetime
    span_s: int
    demand: DemandTable | None
    """None for the model's."""
    history: RecordedHistory | None
    mismatch: tuple[float, float]
    """The simulated plant's demand and pump flow, as factors."""
    note: str
    plant: Network | None = None
    """In place of the site's model, which is all that the controller knows."""
    repairs: tuple[str, ...] = ()

    def truths(self) -> Iterator[tuple[Problem, Recorded | None]]:
        """What the plant lives through in each stretch."""
        for recorded in self.history.stretches if self.history else [None]:
            site, start = self.site, recorded.start if recorded else self.start
            span_s = recorded.schedule.duration_s if recorded else self.span_s
            demand_m3h = (self.demand.profile if self.demand else site.model_demand)(start, span_s)
            problem = site.problem(start, span_s, demand_m3h)
            problem = on_plant(site, problem, self.plant) if self.plant else problem
            problem = with_mismatch(problem, *self.mismatch)
            problem = with_overrides(site, problem, has_draws=bool(self.demand or self.plant))
            if recorded:
                problem = replace(problem, initial_m3=recorded.run.volume_m3[0])
            yield problem, recorded

    def run(self, worker: Planning, journal: Journal, observer: Recorder) -> Comparison:
        parts = [self._run(*truth, worker, journal, observer) for truth in self.truths()]
        end = self.start + timedelta(seconds=self.span_s)
        note = self.note + handed_back(self.site, journal, self.start, end)
        result = joined(parts, note, self.history.left_out if self.history else ())
        return replace(result, repairs=self.repairs)

    def _run(
        self,
        truth: Problem,
        recorded: Recorded | None,
        worker: Planning,
        journal: Journal,
        observer: Recorder,
    ) -> Comparison:
        site, start = self.site, truth.start
        clock = SimulatedClock(start, start + timedelta(seconds=truth.duration_s))
        with closing(simulated_plant(site, truth, clock)) as plant:
            if self.demand:
                self.demand.seed(journal, start)
            controller = Controller(site, plant, clock, journal, worker, observer, start)
            publish(site, clock, controller.prices)
            controller.schedule()
            asyncio.run(clock.run(asyncio.Event()))
            result = closed_loop(site, "Replay", "", plant, journal)
        if not recorded:
            return result
        outcome = judge(off_grid(with_free_end(result.problem)), recorded.schedule, recorded.run)
        as_run = Operation("recorded", "recorded operation", outcome, recorded.surplus_m3)
        accuracy = ModelAccuracy(
            site, outcome, recorded.modelled_m3, recorded.flow_ratios, recorded.metered_kwh
        )
        return replace(result, recorded=as_run, accuracy=accuracy)


def beside_foresight(result: Comparison, begun: Sequence[Foresight] = ()) -> Comparison:
    """As it is, where EPANET cannot run such a schedule through. `begun` are by stretch."""
    if result.parts:
        parts = [beside_foresight(part, begun[i : i + 1]) for i, part in enumerate(result.parts)]
        return replace(joined(parts, result.note, result.left_out), repairs=result.repairs)
    problem = result.problem
    if problem.area_shares:
        why = "Perfect foresight is left out, since it cannot plan across a cell's outage."
        return replace(result, note=f"{result.note} {why}")
    end_m3 = np.minimum(result.outcome.trajectory.volume_m3[-1], problem.plant.max_m3)
    try:
        schedule = (begun[0] if begun else Foresight(result.site, problem)).schedule(end_m3)
        outcome = evaluate(with_free_end(problem), schedule)
    except InputError:
        return result
    foresight = Operation("perfect_foresight", "perfect foresight", outcome)
    beside = replace(result, foresight=foresight)
    # On a model the search can fail, and would then flatter mpcd.
    if problem.hydraulics and beside.saving_on(foresight)[1] > FAILED_PERCENT:
        why = "Perfect foresight is left out: its search did worse than the closed loop."
        return replace(result, note=f"{result.note} {why}")
    return beside
