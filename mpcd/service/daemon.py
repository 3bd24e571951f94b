"""The daemon: the control cycle joined to SCADA, the journal, InfluxDB and Prometheus."""

import asyncio
import logging
from collections.abc import Awaitable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

from mpcd.control.clock import Clock, WallClock
from mpcd.control.cycle import Controller
from mpcd.control.worker import Worker
from mpcd.service.dropped import DroppedLevels, DroppedPumps
from mpcd.service.health import Health
from mpcd.service.housekeeping import keep_journal
from mpcd.service.influx import open_influx
from mpcd.service.opcua import open_client
from mpcd.service.prices import watch_prices
from mpcd.service.reloading import next_site
from mpcd.service.savings import watch_savings
from mpcd.service.scada import Scada
from mpcd.service.status.events import site_record
from mpcd.service.status.logins import Logins
from mpcd.service.status.server import StatusPage
from mpcd.site.errors import address_errors_at
from mpcd.site.site import Site
from mpcd_adapters.influx import InfluxFeed
from mpcd_adapters.journal import Journal, Record, Recorder
from mpcd_adapters.metrics import Metrics
from mpcd_adapters.systemd import notify, watchdog_s

log = logging.getLogger(__name__)

FEED_EVERY_S = 5


@dataclass
class Lasting:
    """What outlives a reload."""

    hangup: asyncio.Event = field(default_factory=asyncio.Event)
    metrics: Metrics = field(default_factory=partial(Metrics, control=False))
    controller: Controller | None = None
    site: Site | None = None
    logins: Logins = field(default_factory=Logins)


async def run_daemon(
    site: Site,
    clock: Clock,
    journal: Journal,
    stop: asyncio.Event,
    observer: Recorder | None = None,
    lasting: Lasting | None = None,
) -> Site | None:
    """Control a site over OPC UA, and serve its status page and metrics.

    Args:
        site: The site to control.
        clock: Real or simulated time.
        journal: The site's journal, which the caller closes.
        stop: Ends the run, after a hand-back.
        observer: Is given each record too.
        lasting: Carried from one call to the next across a reload.

    Returns:
        The new site, if a reload has ended the run; else None.
    """
    real_time = isinstance(clock, WallClock)
    client = open_client(site, clock.elapsed_s)
    scada = Scada(site, client, DroppedPumps(site, client, journal, clock).stop, clock.elapsed_s)
    lasting = lasting or Lasting()
    metrics = lasting.metrics
    metrics.reset_gauges(control=site.control.mode == "control")
    metrics.watch("opcua", lambda: client.connected)
    metrics.watch("journal", lambda: journal.writable)
    health = Health(site, clock)
    status = StatusPage(site, clock, journal, health, lasting.logins)
    if patience_s := watchdog_s():
        clock.every(patience_s / 4, clock.now() + timedelta(seconds=patience_s / 4), health.report)
    if influx := open_influx(site):
        feed = InfluxFeed(journal, influx, site.name)
        metrics.watch("influxdb", lambda: feed.connected)
        clock.every(FEED_EVERY_S, clock.now() + timedelta(seconds=1), feed.send)

    def observe(records: Sequence[Record]) -> None:
        metrics.observe(records)
        health.observe(records)
        status.observe(records)
        if observer:
            observer(records)

    async with AsyncExitStack() as stack:
        if address := site.file.metrics.listen:
            with address_errors_at(site.path, "metrics.listen"):
                stack.enter_context(metrics.served(*address))
            log.info("metrics at http://%s:%d/metrics", *address)
        stack.push_async_callback(client.close)
        worker = stack.enter_context(closing(Worker(site.control.method)))
        log.info("%s in %s mode", site.name, site.control.mode)
        # Any other clock waits for the forecast's models, so that a run repeats.
        if background := ThreadPoolExecutor(1) if real_time else None:
            stack.callback(background.shutdown, wait=False, cancel_futures=True)
        controller = Controller(site, scada, clock, journal, worker, observe, background=background)
        await stack.enter_async_context(status.served(controller))
        journal.add([site_record(site, lasting.site, clock.now())])
        watch_prices(site, clock, controller.prices)
        keep_journal(site, clock, journal, controller.alarms)
        if real_time:
            watch_savings(site, clock, journal, observe)
        dropped = DroppedLevels(site, client, journal, clock, controller.alarms)
        # Before the first reading, which would take a renamed pump's levels for someone else's.
        await dropped.restore()
        sample_s = site.control.sample
        clock.every(sample_s, clock.now() + timedelta(seconds=sample_s), dropped.restore)
        controller.schedule(lasting.controller)
        lasting.controller, lasting.site = controller, site
        notify(READY=1)
        reload = next_site(site, lasting.hangup, controller.alarms)
        return await _run(site, clock, controller, stop, reload)


async def _run(
    site: Site,
    clock: Clock,
    controller: Controller,
    stop: asyncio.Event,
    reload: Awaitable[Site],
) -> Site | None:
    """Run the clock until a stop or a reload. Neither waits for a plan, a feed or InfluxDB."""
    ending = asyncio.Event()
    reloaded, stopped = asyncio.ensure_future(reload), asyncio.ensure_future(stop.wait())
    ticking = asyncio.ensure_future(clock.run(ending))
    successor = None
    try:
        await asyncio.wait([reloaded, stopped, ticking], return_when=asyncio.FIRST_COMPLETED)
        successor = reloaded.result() if reloaded.done() and not stop.is_set() else None
    finally:
        ending.set()
        reloaded.cancel()
        stopped.cancel()
        await controller.stop(_why_hand_back(site, successor))
        if not successor:
            notify(STOPPING=1)
        ticking.cancel()
        with suppress(asyncio.CancelledError):
            await ticking
    return successor


def _why_hand_back(site: Site, successor: Site | None) -> str | None:
    """None if the successor has the same tags and mode, and so takes the pumps as they are."""
    if not successor:
        return "shutting down"
    old, new = (
        (s.opcua, s.control.mode, s.file.setpoint_limits, [z.name for z in s.plant.direct_zones])
        for s in (site, successor)
    )
    return None if old == new else "the tags, the zones or the mode have changed"
