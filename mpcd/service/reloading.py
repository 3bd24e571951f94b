"""Reading the site file again while the daemon runs."""

import asyncio
from datetime import UTC, datetime

from mpcd.control.alarms import Alarms
from mpcd.service.influx import open_influx
from mpcd.service.opcua import open_client
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd_models.errors import InputError


def _fixed(site: Site) -> dict[str, object]:
    """What the running process holds on to."""
    return {
        "site.name": site.name,
        "opcua.endpoint": site.opcua.endpoint,
        "opcua.redundant_endpoint": site.opcua.redundant_endpoint,
        "journal.path": site.journal_path,
        "metrics.listen": site.file.metrics.listen,
        "status.listen": site.file.status.listen,
    }


def _reloaded(old: Site) -> Site:
    """Everything that could stop a start is tried before the old site is given up."""
    site = load_site(old.path)
    for key, value in _fixed(site).items():
        if value != _fixed(old)[key]:
            raise InputError(f"{site.path}: {key}: changes only with a restart")
    open_client(site)
    open_influx(site)
    site.price_sources.open_feeds()
    site.try_model()
    site.try_method(datetime.now(UTC))
    return site


async def next_site(old: Site, hangup: asyncio.Event, alarms: Alarms) -> Site:
    """Waits for a reload that succeeds."""
    while True:
        await hangup.wait()
        hangup.clear()
        try:
            site = _reloaded(old)
        except InputError as error:
            alarms.set("site_file", {"": f"the old site file stays in force: {error}"})
        else:
            alarms.set("site_file", {})
            return site
