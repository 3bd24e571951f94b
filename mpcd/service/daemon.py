"""The daemon: the control cycle joined to SCADA, the journal, InfluxDB and Prometheus."""

import asyncio
import logging
from collections.abc import Awaitable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from datetime import timedelta

from mpcd.clock import Clock, WallClock
from mpcd.control.authority import Authority
from mpcd.control.cycle import Controller
from mpcd.control.worker import Worker
from mpcd.prices.watch import watch_prices
from mpcd.service.health import Health
from mpcd.service.influx import open_influx
from mpcd.service.opcua import open_client
from mpcd.service.reloading import next_site
from mpcd.service.scada import Scada
from mpcd.site.blame import blame_address
from mpcd.site.site import Site
from mpcd.status.server import StatusPage
from mpcd_adapters.influx import InfluxFeed
from mpcd_adapters.journal import Journal, Record, Recorder
from mpcd_adapters.metrics import Metrics
from mpcd_adapters.systemd import notify, watchdog_s
from mpcd_models.profile import HOUR_S

log = logging.getLogger(__name__)

FEED_EVERY_S = 5


async def run_daemon(
    site: Site,
    clock: Clock,
    journal: Journal,
    stop: asyncio.Event,
    observer: Recorder | None = None,
    hangup: asyncio.Event | None = None,
) -> Site | None:
    """Runs until `stop`, or until `hangup` brings a usable site file, which it returns."""
    scada = Scada(site, open_client(site, clock.elapsed_s))
    metrics = Metrics(control=site.control.mode == "control")
    metrics.watch("opcua", lambda: scada.client.connected)
    metrics.watch("journal", lambda: journal.writable)
    health = Health(site, clock)
    status = StatusPage(site, clock, journal, health)
    _keep_house(site, clock, journal, metrics, health)

    def observe(records: Sequence[Record]) -> None:
        metrics.observe(records)
        health.observe(records)
        status.observe(records)
        if observer:
            observer(records)

    async with AsyncExitStack() as stack:
        if address := site.file.metrics.listen:
            with blame_address(site, "metrics.listen"):
                stack.enter_context(metrics.served(*address))
            log.info("metrics at http://%s:%d/metrics", *address)
        stack.push_async_callback(scada.client.close)
        worker = stack.enter_context(closing(Worker(site.control.method)))
        log.info("%s in %s mode", site.name, site.control.mode)
        # Any other clock waits for the forecast's models, so that a run repeats.
        if background := ThreadPoolExecutor(1) if isinstance(clock, WallClock) else None:
            stack.callback(background.shutdown, wait=False, cancel_futures=True)
        controller = Controller(site, scada, clock, journal, worker, observe, background=background)
        await stack.enter_async_context(status.served(lambda: controller.course))
        watch_prices(site, clock, controller.prices)
        controller.schedule()
        notify(READY=1)
        reload, successor = next_site(site, hangup or asyncio.Event(), controller.alarms), None
        try:
            successor = await _run(clock, stop, reload)
        finally:
            await _leave(controller.authority, site, successor)
        return successor


def _keep_house(
    site: Site, clock: Clock, journal: Journal, metrics: Metrics, health: Health
) -> None:
    """Schedule the jobs beside the control cycle: the watchdog, the journal and its copy."""

    async def trim() -> None:
        journal.trim(clock.now() - timedelta(seconds=site.file.journal.keep))

    if patience_s := watchdog_s():
        clock.every(patience_s / 4, clock.now() + timedelta(seconds=patience_s / 4), health.report)
    clock.every(HOUR_S, clock.now() + timedelta(minutes=5), trim)
    if influx := open_influx(site):
        feed = InfluxFeed(journal, influx, site.name)
        metrics.watch("influxdb", lambda: feed.connected)
        clock.every(FEED_EVERY_S, clock.now() + timedelta(seconds=1), feed.send)


async def _leave(authority: Authority, site: Site, successor: Site | None) -> None:
    """A successor with the same tags and mode takes the pumps over as they are."""
    if not successor:
        notify(STOPPING=1)
        await authority.hand_back("shutting down", fault=False)
    elif (successor.opcua, successor.control.mode) != (site.opcua, site.control.mode):
        await authority.hand_back("the tags or the mode have changed", fault=False)


async def _run(clock: Clock, stop: asyncio.Event, reload: Awaitable[Site]) -> Site | None:
    ending = asyncio.Event()
    reloaded, stopped = asyncio.ensure_future(reload), asyncio.ensure_future(stop.wait())
    for cause in (reloaded, stopped):
        cause.add_done_callback(lambda _: ending.set())
    try:
        await clock.run(ending)
        return reloaded.result() if reloaded.done() and not stop.is_set() else None
    finally:
        reloaded.cancel()
        stopped.cancel()
