"""The control cycle on a plant with noise and lag, which may differ from its site file."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import count

import numpy as np

from audited_plant import FIELD, AuditedPlant
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison
from mpcd.site.site import Site
from mpcd.studies.closed_loop import closed_loop
from mpcd_adapters.journal import Journal
from mpcd_models.calendar import Calendar
from mpcd_models.correction import scaled
from mpcd_models.planners.level_control import ladder
from mpcd_models.plant import Stage, State
from mpcd_models.problem import Problem
from mpcd_models.windows import Window

NIGHT, EVENING = Window(minutes=(22 * 60, 6 * 60)), Window(frozenset(range(5)), (16 * 60, 20 * 60))
OLD_CONTROLS = {
    "low": ((0.25, 0.6), ()),
    "night": ((0.3, 0.45), ((NIGHT, (0.85, 0.96)),)),
    "evening": ((0.75, 0.9), ((EVENING, (0.3, 0.4)),)),
}
"""The duty's start and stop as shares of the band, and those in some hours."""


def with_old_control(truth: Problem, calendar: Calendar, name: str) -> Problem:
    """Each further stage of the tank's stations starts and stops 8% of the band lower."""
    (tank,), (usual, periods), lower = truth.plant.tanks, OLD_CONTROLS[name], count(0, 0.08)

    def stage(state: State, by: float) -> Stage:
        def levels_m3(shares: tuple[float, float]) -> tuple[float, float]:
            start, stop = (tank.min_m3 + max(share - by, 0.05) * tank.band_m3 for share in shares)
            return start, max(stop, start + 0.1 * tank.band_m3)

        return Stage(
            (state,), levels_m3(usual), tuple((w, levels_m3(s)) for w, s in periods), calendar
        )

    stations = (
        replace(s, stages=tuple(stage(state, next(lower)) for state in ladder(s, {})))
        for s in truth.plant.stations
    )
    return replace(truth, plant=replace(truth.plant, stations=tuple(stations)))


def unlike(truth: Problem, seed: int) -> Problem:
    """Stations give up to 10% less and draw up to 8% more or less, and their states vary by 2%."""
    random = np.random.default_rng(seed)
    own = {s.name: random.uniform([0.9, 0.92], [1.0, 1.08]) for s in truth.plant.stations}
    plant = scaled(truth.plant, lambda s, _: tuple(own[s.name] * random.normal(1, 0.02, 2)))
    return replace(truth, plant=plant)


def operate(
    site: Site,
    truth: Problem,
    table: DemandTable,
    seed: int,
    events: Callable[[SimulatedClock, AuditedPlant], None] = lambda *_: None,
) -> Comparison:
    """Leaves the site's journal, and returns what truly happened."""
    clock = SimulatedClock(truth.start, truth.start + timedelta(seconds=truth.duration_s))
    plant = AuditedPlant(site, truth, clock, replace(FIELD, seed=seed))
    with closing(Journal(site.journal_path)) as journal:
        journal._db.execute("PRAGMA synchronous = OFF")
        table.seed(journal, truth.start)
        worker = InProcess(site.control.method)
        Controller(site, plant, clock, journal, worker, lambda _: None).schedule()
        events(clock, plant)
        asyncio.run(clock.run(asyncio.Event()))
        return closed_loop(site, "", "", plant, journal)
