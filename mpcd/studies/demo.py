"""The real daemon and a simulated plant, talking OPC UA on a fast clock."""

import asyncio
import os
import secrets
import socket
import tomllib
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from pydantic import ValidationError

from mpcd.control.clock import Job, SimulatedClock, stop_event
from mpcd.control.demand.table import DemandTable
from mpcd.control.override_book import told
from mpcd.report.comparison import Comparison
from mpcd.service.daemon import run_daemon
from mpcd.service.influx import open_influx
from mpcd.service.status.logins import user_line
from mpcd.simulation.build import with_overrides
from mpcd.simulation.plant import TablePlant
from mpcd.simulation.server import plant_server
from mpcd.site.load import load_site
from mpcd.site.period import duration_s
from mpcd.site.records import InfluxSection, MetricsSection, StatusSection
from mpcd.site.site import Site
from mpcd.site.starter import EXAMPLE
from mpcd.studies.closed_loop import closed_loop
from mpcd.studies.progress import SILENT, Progress
from mpcd_adapters.influx import InfluxError
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError
from mpcd_models.forecast import WEEK_S

START = datetime(2026, 1, 12, tzinfo=UTC)
"""A fixed Monday, so that every run shows the same."""
MOST_HOURS = 31 * 24
NOTE = "A simulated plant with synthetic demand, controlled by the real daemon over OPC UA."
HOST = "127.0.0.1"
PASSWORD = "INFLUXDB_WRITE_PASSWORD"


def demo(hours: int, progress: Progress = SILENT) -> Comparison:
    """Runs the example site for so many simulated hours, as fast as it can."""
    span_s = duration_s(hours, 0, MOST_HOURS)
    clock = SimulatedClock(START, START + timedelta(seconds=span_s))
    with ExitStack() as stack:
        site = _site(stack, progress, "while the demo runs; --live keeps it up")
        journal = stack.enter_context(closing(Journal()))
        plant = _plant(site, clock, span_s, journal)

        async def run() -> None:
            with progress.cycles(site, span_s) as observer:
                async with plant_server(site, plant, site.opcua.endpoint):
                    await run_daemon(site, clock, journal, asyncio.Event(), observer)

        asyncio.run(run())
        return closed_loop(site, "Demo", NOTE, plant, journal)


def live_demo(hours: int, influxdb: str | None, progress: Progress = SILENT) -> None:
    """Runs the example site from `hours` ago up to the present, and then on in real time.

    Dashboards show time up to the present. `influxdb` is the address of a server for them.
    """
    past = timedelta(seconds=duration_s(hours, 0, MOST_HOURS))
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - past
    with ExitStack() as stack:
        site = _site(stack, progress, "until Ctrl-C", influxdb)
        address = HOST, _port(stack, MetricsSection().listen)
        progress.say(f"Metrics: http://{HOST}:{address[1]}/metrics")
        password = secrets.token_urlsafe(12)
        progress.say(f"To make overrides, log in as demo with the password {password}")
        users = tomllib.loads(user_line("demo", password))
        site = site.with_sections(
            status=site.file.status.model_copy(update={"users": users}),
            site=site.file.site.model_copy(update={"name": f"{site.name} (simulated)"}),
            metrics=MetricsSection.model_construct(listen=address),
        )
        # A preview reads the journal from another process.
        path = Path(stack.enter_context(TemporaryDirectory())) / "demo.sqlite"
        journal, clock = stack.enter_context(closing(Journal(path))), _CatchingUp(start)
        plant = _plant(site, clock, WEEK_S, journal)
        untold = plant.problem

        def follow_overrides(records: Sequence[Record]) -> None:
            if any(record.kind == "override" for record in records):
                plant.live_through(with_overrides(told(site, journal), untold, has_draws=False))

        async def arrived() -> None:
            progress.say("The demo has reached the present, and goes on in real time.")

        async def run() -> None:
            clock.at(datetime.now(UTC), arrived)
            async with plant_server(site, plant, site.opcua.endpoint):
                await run_daemon(site, clock, journal, stop_event(), follow_overrides)

        asyncio.run(run())


class _CatchingUp(SimulatedClock):
    """Fast until it has reached the present, and from then on in real time."""

    def __init__(self, start: datetime) -> None:
        super().__init__(start, datetime.max.replace(tzinfo=UTC))
        self._stop = asyncio.Event()

    def now(self) -> datetime:
        return min(self._now, datetime.now(UTC))

    def elapsed_s(self) -> float:
        return self.now().timestamp()

    def every(self, period_s: float, first: datetime, job: Job) -> None:
        async def when_due() -> None:
            while (wait_s := (self._now - self.now()).total_seconds()) > 0:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stop.wait(), wait_s)
                    return
            await job()

        super().every(period_s, first, when_due)

    async def run(self, stop: asyncio.Event) -> None:
        self._stop = stop
        await super().run(stop)


def _site(stack: ExitStack, progress: Progress, how_long: str, influxdb: str | None = None) -> Site:
    # Seconds between starts change no cost, but would put the switches off their grid.
    site = load_site(EXAMPLE).with_control(mode="control", time_limit=1.0, stagger=0)
    site = _with_influx(site, influxdb) if influxdb is not None else site
    port = _port(stack, StatusSection().listen)
    progress.say(f"Status page: http://{HOST}:{port}/ ({how_long})")
    return site.with_sections(
        opcua=site.opcua.model_copy(update={"endpoint": f"opc.tcp://{HOST}:{_port(stack)}"}),
        metrics=MetricsSection.model_construct(listen=None),
        status=StatusSection.model_construct(listen=(HOST, port)),
    )


def _with_influx(site: Site, url: str) -> Site:
    """With the database and the user that deploy/compose.yml sets up."""
    login = {"username": "mpcd", "password": {"env": PASSWORD}} if os.environ.get(PASSWORD) else {}
    try:
        section = InfluxSection.model_validate({"url": url, "database": "mpcd", **login})
    except ValidationError:
        raise InputError('--influxdb: write it like "http://127.0.0.1:8086"') from None
    site = site.with_sections(influxdb=section)
    try:
        if influx := open_influx(site):
            influx.check()
    except InfluxError as error:
        mend = f'it needs a database "mpcd", and any password in {PASSWORD}'
        raise InputError(f"--influxdb: {error}; {mend}") from None
    return site


def _plant(site: Site, clock: SimulatedClock, span_s: int, journal: Journal) -> TablePlant:
    """The simulated plant. The journal gets its demand of the weeks before, for the forecast."""
    start = clock.now()
    table = DemandTable.synthetic(site, start, span_s, seed=1)
    table.seed(journal, start)
    problem = site.problem(start, span_s, table.profile(start, span_s))
    return TablePlant(problem, clock, site.control.sample)


def _port(stack: ExitStack, usual: tuple[str, int] | None = None) -> int:
    """The `usual` port if it is free, and else any free one."""
    if usual:
        with suppress(OSError):
            # The port is not bound until later; this keeps a second demo off it meanwhile.
            stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0mpcd-demo-{usual[1]}")
            socket.create_server(usual).close()
            return usual[1]
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])
