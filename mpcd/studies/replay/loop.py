"""The closed loop of a replay, from its inputs to its comparison."""

import asyncio
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from mpcd.control.clock import Clock, SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.prices import KnownPrices
from mpcd.control.worker import Planning
from mpcd.report.accuracy import ModelAccuracy
from mpcd.report.comparison import Comparison
from mpcd.report.operation import Operation
from mpcd.simulation.build import simulated_plant, with_mismatch, with_overrides
from mpcd.simulation.plant_file import on_plant
from mpcd.site.series import OF_METERS, SeriesKey
from mpcd.site.site import Site
from mpcd.studies.baseline import off_grid, with_free_end
from mpcd.studies.closed_loop import closed_loop, handed_back
from mpcd.studies.replay.foresight import foreseen
from mpcd.studies.replay.joined import joined
from mpcd.studies.replay.recorded import Recorded, RecordedHistory
from mpcd_adapters.journal import Journal, Recorder
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.network import Network
from mpcd_models.problem import Problem

FAILED_PERCENT = 1
"""Foresight that costs this much more than the closed loop has failed, and is not shown."""
LOAD_EVERY_S = 300


@dataclass(frozen=True)
class Replay:
    """All that a replay needs, so that it can be sent to another process or machine."""

    site: Site
    start: datetime
    span_s: int
    demand: DemandTable | None
    """None where the demand is the EPANET model's own."""
    history: RecordedHistory | None
    mismatch: tuple[float, float]
    """Factors on the simulated plant's demand and on its pumps' flows."""
    note: str
    plant: Network | None = None
    """An EPANET model to simulate in place of the site's. The controller does not see it."""
    repairs: tuple[str, ...] = ()

    def truths(self) -> Iterator[tuple[Problem, Recorded | None]]:
        """For each stretch: the true demand, prices and plant, and the records if there are any."""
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
        """Runs the controller through every stretch.

        Args:
            worker: Makes the plans.
            journal: Takes the controller's records.
            observer: Is shown each batch of records, for a progress bar.
        """
        site, parts = self.site, []
        for truth, recorded in self.truths():
            clock = SimulatedClock(truth.start, truth.start + timedelta(seconds=truth.duration_s))
            with closing(simulated_plant(site, truth, clock)) as plant:
                if self.demand:
                    self.demand.seed(journal, truth.start)
                controller = Controller(site, plant, clock, journal, worker, observer, truth.start)
                _publish(site, clock, controller.prices)
                controller.schedule()
                asyncio.run(clock.run(asyncio.Event()))
                part = closed_loop(site, "Replay", "", plant, journal)
            parts.append(_beside_records(part, recorded) if recorded else part)
        end = self.start + timedelta(seconds=self.span_s)
        note = self.note + handed_back(self.site, journal, self.start, end)
        result = joined(parts, note, self.history.left_out if self.history else ())
        return replace(result, repairs=self.repairs)


def _beside_records(result: Comparison, recorded: Recorded) -> Comparison:
    outcome = judge(off_grid(with_free_end(result.problem)), recorded.schedule, recorded.run)
    as_run = Operation("recorded", "recorded operation", outcome, recorded.surplus_m3)
    accuracy = ModelAccuracy(
        result.site, outcome, recorded.modelled_m3, recorded.flow_ratios, recorded.metered_kwh
    )
    return replace(result, recorded=as_run, accuracy=accuracy)


def beside_foresight(result: Comparison) -> Comparison:
    """Adds perfect foresight to `result`, unless no such plan can be made and simulated."""
    if result.parts:
        parts = [beside_foresight(part) for part in result.parts]
        return replace(joined(parts, result.note, result.left_out), repairs=result.repairs)
    problem = result.problem
    if problem.area_shares:
        why = "Perfect foresight is left out, since it cannot plan across a cell's outage."
        return replace(result, note=f"{result.note} {why}")
    end_m3 = np.minimum(result.outcome.trajectory.volume_m3[-1], problem.plant.max_m3)
    try:
        outcome = evaluate(with_free_end(problem), foreseen(result.site, problem, end_m3))
    except InputError:
        return result
    foresight = Operation("perfect_foresight", "perfect foresight", outcome)
    beside = replace(result, foresight=foresight)
    # On a model the search can fail, and would then flatter mpcd.
    if problem.hydraulics and beside.saving_on(foresight)[1] > FAILED_PERCENT:
        why = "Perfect foresight is left out: its search did worse than the closed loop."
        return replace(result, note=f"{result.note} {why}")
    return beside


def _publish(site: Site, clock: Clock, known: KnownPrices) -> None:
    """Releases each price and load to the controller at the time when it became known.

    Call it before the controller is scheduled, so that a cycle sees what appears at its own time.
    """

    async def release(key: SeriesKey) -> None:
        now, section, truth = clock.now(), site.series[key], site.published[key]
        now_s = int(now.timestamp())
        if not section.is_live:
            known.take(key, truth.between(0, section.due_until_s(now, site.calendar.zone)))
            return
        known.take(key, truth.between(released_s.get(key, 0), now_s))
        released_s[key] = now_s
        if not math.isnan(value := float(truth.at(now_s))):
            known.take_present(key, value)

    released_s: dict[SeriesKey, int] = {}
    for key in site.series:
        every_s = LOAD_EVERY_S if key.kind in OF_METERS else site.step_s
        following = site.calendar.step_start(clock.now(), every_s) + timedelta(seconds=every_s)
        clock.at(clock.now(), partial(release, key))
        clock.every(every_s, following, partial(release, key))
