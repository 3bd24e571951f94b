"""`mpcd run`: the daemon, until it is told to stop."""

import asyncio
import logging
import signal
from contextlib import ExitStack, closing
from pathlib import Path

from mpcd.cli.logs import start_logging
from mpcd.control.clock import WallClock
from mpcd.control.demand.table import DemandTable
from mpcd.control.signals import stop_event
from mpcd.service.daemon import run_daemon
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_adapters.lock import sole_daemon
from mpcd_adapters.tables.hints import Hints

log = logging.getLogger(__name__)


def run(path: Path, demand: Path | None, hints: Hints) -> None:
    start_logging(logging.INFO)
    site = load_site(path)
    site.try_method(WallClock().now())
    table = DemandTable.read(site, demand, hints) if demand else None

    async def serve(journal: Journal) -> None:
        stop, hangup = stop_event(), asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
        current: Site | None = site
        while current:
            for key, note in current.sheet_notes:
                log.warning("%s: %s", key, note)
            current = await run_daemon(current, WallClock(), journal, stop, hangup=hangup)
            log.info("%s", f"reloaded {path}" if current else "stopped")

    with ExitStack() as stack:
        for endpoint in set(site.opcua.endpoints.values()):
            stack.enter_context(sole_daemon(site.name, endpoint))
        journal = stack.enter_context(closing(Journal(site.journal_path, mend=True)))
        if table:
            for note in table.notes:
                log.warning("%s: %s", demand, note)
            log.info("took %d values from %s", table.seed(journal, WallClock().now()), demand)
        asyncio.run(serve(journal))
