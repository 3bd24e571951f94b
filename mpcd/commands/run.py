"""`mpcd run`: the daemon, until it is told to stop."""

import asyncio
import logging
from contextlib import closing
from pathlib import Path

from mpcd.clock import WallClock
from mpcd.commands.signals import stop_event
from mpcd.daemon import run_daemon
from mpcd.demand_table import DemandTable
from mpcd.logs import start_logging
from mpcd.site.load import load_site
from mpcd_adapters.journal import Journal
from mpcd_adapters.lock import sole_daemon

log = logging.getLogger(__name__)


def run(path: Path, demand: Path | None) -> None:
    start_logging(logging.INFO)
    site, clock = load_site(path), WallClock()
    table = DemandTable.read(site, demand) if demand else None

    async def serve(journal: Journal) -> None:
        await run_daemon(site, clock, journal, stop_event())

    with (
        sole_daemon(site.name, site.opcua.endpoint),
        closing(Journal(site.journal_path)) as journal,
    ):
        if table:
            log.info("took %d values from %s", table.seed(journal, clock.now()), demand)
        asyncio.run(serve(journal))
    log.info("stopped")
