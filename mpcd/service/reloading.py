"""Reading the site file again while the daemon runs."""

import asyncio
from datetime import UTC, datetime

from mpcd.control.alarms import Alarms
from mpcd.service.influx import open_influx
from mpcd.service.opcua import open_client
from mpcd.service.status.tls import tls_context
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd_models.errors import InputError


def _fixed(site: Site) -> dict[str, object]:
    """The keys that change only with a restart."""
    return {
        "site.name": site.name,
        "opcua.endpoint": site.opcua.endpoint,
        "opcua.redundant_endpoint": site.opcua.redundant_endpoint,
        "journal.path": site.journal_path,
        "metrics.listen": site.file.metrics.listen,
        "status.listen": site.file.status.listen,
    }


def prepare(site: Site) -> None:
    site.prepare()
    site.try_method(datetime.now(UTC))


def _reloaded(old: Site) -> Site:
    """Everything that could stop a start is tried before the old site is given up."""
    site = load_site(old.path)
    for key, value in _fixed(site).items():
        if value != _fixed(old)[key]:
            raise InputError(f"{site.path}: {key}: changes only with a restart")
    open_client(site)
    open_influx(site)
    tls_context(site)
    site.price_sources.open_feeds()
    prepare(site)
    return site


async def next_site(old: Site, hangup: asyncio.Event, alarms: Alarms) -> Site:
    """Waits for a reload that succeeds. The old site stays in control meanwhile."""
    while True:
        await hangup.wait()
        hangup.clear()
        try:
            site = await asyncio.to_thread(_reloaded, old)
        except Exception as error:  # no file, however wrong, may end a daemon that is in control
            why = str(error) if isinstance(error, InputError) else f"{old.path}: {error!r:.200}"
            alarms.set("site_file", {"": f"the old site file stays in force: {why}"})
        else:
            alarms.set("site_file", {})
            return site
