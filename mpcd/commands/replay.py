"""`mpcd replay`: the daemon's own cycle over past demand."""

import asyncio
import logging
from contextlib import closing
from datetime import datetime, timedelta

from mpcd.clock import SimulatedClock
from mpcd.commands.options import Study
from mpcd.commands.study import (
    check_mismatch,
    cycle_progress,
    deliver,
    duration_s,
    start_time,
    studied_site,
)
from mpcd.cycle import Controller
from mpcd.demand_table import DemandTable
from mpcd.logs import start_logging
from mpcd.report.comparison import closed_loop
from mpcd.simulator import simulated_plant, unlike_the_model
from mpcd.site.site import Site
from mpcd.worker import Worker
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.forecast import NDF_WEEKS

MOST_HOURS = 2 * 366 * 24


def replay(options: Study) -> int:
    start_logging(logging.ERROR)
    # Seconds between starts change no cost, but would put the switches off their grid.
    site = studied_site(options).with_control(mode="control", stagger=0)
    check_mismatch(options.plant_demand, options.plant_pumps)
    table = DemandTable.read(site, options.demand, options.hints) if options.demand else None
    start, span_s = _span(site, options, table)
    demand_m3h = table.profile(start, span_s) if table else site.model_demand(start, span_s)
    truth = unlike_the_model(
        site.problem(start, span_s, demand_m3h), options.plant_demand, options.plant_pumps
    )

    clock = SimulatedClock(start, start + timedelta(seconds=span_s))
    with (
        closing(simulated_plant(truth, clock, site.control.sample)) as plant,
        closing(Journal()) as journal,
        closing(Worker(site.control.method)) as worker,
    ):
        if table:
            table.seed(journal, start)
        with cycle_progress(site, span_s) as progress:
            Controller(site, plant, clock, journal, worker, progress, grid_origin=start).schedule()
            asyncio.run(clock.run(asyncio.Event()))
        origin = options.demand.name if options.demand else "the model's demand"
        note = f"Simulated in closed loop on {origin}, with no sight of the future."
        if (options.plant_demand, options.plant_pumps) != (1, 1):
            note += (
                f" The plant has {options.plant_demand:.0%} of that demand,"
                f" and its pumps give {options.plant_pumps:.0%} of their flow."
            )
        result = closed_loop(site, "Replay", note, plant, journal)
    return deliver(result, options.events, options.report, options.json)


def _span(site: Site, options: Study, table: DemandTable | None) -> tuple[datetime, int]:
    if table:
        # A file that is long enough gives its first weeks to the forecast.
        warm = table.first + timedelta(weeks=NDF_WEEKS)
        start = start_time(
            options.start, site, warm if table.end - warm >= timedelta(weeks=1) else table.first
        )
        default_s = max(int((table.end - start).total_seconds()), 60)
    elif site.network:
        start, default_s = start_time(options.start, site, site.model_start), site.model_duration_s
    else:
        raise InputError("replay needs past demand; add --demand FILE")
    return start, duration_s(options.hours, default_s, MOST_HOURS)
