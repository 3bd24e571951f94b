"""The daemon in real time, until it is told to stop."""

import asyncio
import logging
import signal
from contextlib import ExitStack, closing
from pathlib import Path

from mpcd.control.clock import WallClock, stop_event
from mpcd.control.demand.table import DemandTable
from mpcd.service.daemon import Lasting, run_daemon
from mpcd.service.reloading import prepare
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_adapters.lock import sole_daemon
from mpcd_adapters.tables.hints import Hints

log = logging.getLogger(__name__)


def run(site: Site, demand: Path | None, hints: Hints) -> None:
    """Run the daemon until a signal stops it. `demand` is a table of history for the forecast."""
    prepare(site)
    table = DemandTable.read(site, demand, hints) if demand else None

    async def serve(journal: Journal) -> None:
        stop, lasting = stop_event(), Lasting()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, lasting.hangup.set)
        current: Site | None = site
        while current:
            for key, note in current.file_notes:
                log.warning("%s: %s", key, note)
            current = await run_daemon(current, WallClock(), journal, stop, None, lasting)
            log.info("%s", f"reloaded {site.path}" if current else "stopped")

    with ExitStack() as stack:
        for endpoint in set(site.opcua.endpoints.values()):
            stack.enter_context(sole_daemon(site.name, endpoint))
        journal = stack.enter_context(closing(Journal(site.journal_path, mend=True)))
        if table:
            for note in table.notes:
                log.warning("%s: %s", demand, note)
            log.info("took %d values from %s", table.seed(journal, WallClock().now()), demand)
        asyncio.run(serve(journal))
