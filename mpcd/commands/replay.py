"""`mpcd replay`: the daemon's own cycle over past demand."""

import asyncio
import logging
from contextlib import closing
from datetime import timedelta

from mpcd.clock import SimulatedClock
from mpcd.commands.options import Study
from mpcd.commands.study import cycle_progress, deliver, duration_s, start_time, studied_site
from mpcd.cycle import Controller
from mpcd.demand_table import DemandTable
from mpcd.logs import start_logging
from mpcd.report.comparison import closed_loop
from mpcd.simulator import SimulatedPlant
from mpcd.worker import Worker
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.forecast import NDF_WEEKS

MOST_HOURS = 2 * 366 * 24


def replay(options: Study) -> int:
    start_logging(logging.ERROR)
    site = studied_site(options).with_control(mode="control")
    if not options.demand:
        raise InputError("replay needs past demand; add --demand FILE")
    table = DemandTable.read(site, options.demand)
    # A file that is long enough gives its first weeks to the forecast.
    warm = table.first + timedelta(weeks=NDF_WEEKS)
    start = start_time(
        options.start, site, warm if table.end - warm >= timedelta(weeks=1) else table.first
    )
    span_s = duration_s(
        options.hours, max(int((table.end - start).total_seconds()), 60), MOST_HOURS
    )
    demand_m3h = table.profile(start, span_s)

    clock = SimulatedClock(start, start + timedelta(seconds=span_s))
    plant = SimulatedPlant(site, demand_m3h, clock)
    with closing(Journal()) as journal, closing(Worker(site.control.method)) as worker:
        table.seed(journal, start)
        with cycle_progress(site, span_s) as progress:
            Controller(site, plant, clock, journal, worker, progress, grid_origin=start).schedule()
            asyncio.run(clock.run(asyncio.Event()))
        note = f"Simulated in closed loop on {options.demand.name}, with no sight of the future."
        problem = site.problem(start, span_s, demand_m3h)
        result = closed_loop(site, "Replay", note, problem, plant.operation(), journal)
    return deliver(result, options.events, options.report, options.json)
