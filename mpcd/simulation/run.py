"""The simulated plant as an OPC UA server, in real time."""

import asyncio
import logging
import tomllib
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from pathlib import Path

from mpcd.control.clock import WallClock, stop_event
from mpcd.control.demand.table import DemandTable
from mpcd.control.override_book import told
from mpcd.simulation.build import check_mismatch, simulated_plant, with_mismatch, with_overrides
from mpcd.simulation.server import plant_server
from mpcd.site.connection import check_endpoint, is_loopback
from mpcd.site.load import load_site
from mpcd.site.opcua import OpcUaSection
from mpcd.site.period import start_time
from mpcd.site.placeholder_tags import LOCAL_ENDPOINT, placeholder_tags
from mpcd.site.site import Site
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from mpcd_models.forecast import WEEK_S
from mpcd_models.problem import Problem

log = logging.getLogger(__name__)


def simulate(
    path: Path,
    demand: Path | None,
    start: str | None,
    endpoint: str | None,
    mismatch: tuple[float, float],
    hints: Hints,
    show_tags: Callable[[str], None],
) -> None:
    """Serve until a signal comes. A site without tags gets placeholders, given to `show_tags`."""
    check_mismatch(*mismatch)
    site, clock = load_site(path), WallClock()
    endpoint = _endpoint(site, endpoint)
    if not site.file.opcua:
        tags = placeholder_tags(site, endpoint)
        show_tags(tags)
        site = site.with_sections(opcua=OpcUaSection.model_validate(tomllib.loads(tags)["opcua"]))
    problem, origin = _truth(site, demand, start, clock.now(), hints)
    problem = with_overrides(told(site), problem, has_draws=bool(demand))
    plant = simulated_plant(site, with_mismatch(problem, *mismatch), clock, remember=False)

    async def serve() -> None:
        stop = stop_event()
        async with plant_server(site, plant, endpoint) as server:
            log.info("simulating %s at %s with %s", site.name, endpoint, origin)
            clock.every(1, clock.now(), server.refresh)
            await clock.run(stop)

    try:
        with closing(plant):
            asyncio.run(serve())
    except OSError as error:
        raise InputError(f"cannot serve at {endpoint}: {error.strerror}; use --endpoint") from None


def _truth(
    site: Site, demand: Path | None, start: str | None, now: datetime, hints: Hints
) -> tuple[Problem, str]:
    """What the plant is to live through, and where its demand comes from."""
    first = start_time(start, site, now)
    if demand:
        table = DemandTable.read(site, demand, hints)
        for note in table.notes:
            log.warning("%s: %s", demand, note)
        first = start_time(start, site, table.first)
    elif site.network:
        span_s = 52 * WEEK_S
        return site.problem(first, span_s, site.model_demand(first, span_s)), "the model's demand"
    else:
        table = DemandTable.synthetic(site, first, 4 * WEEK_S, seed=1)
    span_s = max(int((table.end - first).total_seconds()), 60)
    return site.problem(first, span_s, table.profile(first, span_s)), table.origin


def _endpoint(site: Site, given: str | None) -> str:
    """Where to listen. The server has no login, so it stays on loopback unless told otherwise."""
    if site.file.opcua and site.opcua.server_certificate:
        raise InputError(
            f"{site.path}: opcua.server_certificate: the simulated plant cannot pass for the "
            "pinned server; simulate and run a copy of the site without certificates and login"
        )
    if given:
        try:
            return check_endpoint(given)
        except InputError as error:
            raise InputError(f"--endpoint: {error}") from None
    own = site.file.opcua.endpoint if site.file.opcua else LOCAL_ENDPOINT
    if not is_loopback(own):
        mend = f"add --endpoint {LOCAL_ENDPOINT}"
        raise InputError(f"{site.path}: opcua.endpoint: is not a loopback address; {mend}")
    return own
