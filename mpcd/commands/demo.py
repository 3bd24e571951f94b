"""`mpcd demo`: the real daemon and a simulated plant, talking OPC UA on a fast clock."""

import asyncio
import logging
import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from mpcd.clock import SimulatedClock
from mpcd.commands.init import EXAMPLE
from mpcd.commands.study import cycle_progress, deliver, duration_s
from mpcd.daemon import run_daemon
from mpcd.demand_table import DemandTable
from mpcd.logs import start_logging
from mpcd.plant_server import plant_server
from mpcd.report.comparison import closed_loop
from mpcd.simulator import TablePlant
from mpcd.site.load import load_site
from mpcd.site.records import MetricsSection, StatusSection
from mpcd_adapters.files import check_writable
from mpcd_adapters.journal import Journal

START = datetime(2026, 1, 12, tzinfo=UTC)
"""A fixed Monday, so that every run shows the same."""
MOST_HOURS = 31 * 24
NOTE = "A simulated plant with synthetic demand, controlled by the real daemon over OPC UA."


def demo(hours: int, report: Path, as_json: bool) -> int:
    start_logging(logging.WARNING)
    check_writable(report)
    span_s, endpoint = duration_s(hours, 0, MOST_HOURS), _free_endpoint()
    site = load_site(EXAMPLE).with_control(mode="control", time_limit=1.0)
    site = site.with_sections(
        opcua=site.opcua.model_copy(update={"endpoint": endpoint}),
        metrics=MetricsSection.model_validate({"listen": "off"}),
        status=StatusSection.model_validate({"listen": "off"}),
    )
    table = DemandTable.synthetic(site, START, span_s, seed=1)
    demand_m3h = table.profile(START, span_s)
    clock = SimulatedClock(START, START + timedelta(seconds=span_s))
    plant = TablePlant(site.problem(START, span_s, demand_m3h), clock, site.control.sample)

    async def run(journal: Journal) -> None:
        with cycle_progress(site, span_s) as progress:
            async with plant_server(site, plant, endpoint):
                await run_daemon(site, clock, journal, asyncio.Event(), progress)

    with closing(Journal()) as journal:
        table.seed(journal, START)
        asyncio.run(run(journal))
        result = closed_loop(site, "Demo", NOTE, plant, journal)
    return deliver(result, None, report, as_json)


def _free_endpoint() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
