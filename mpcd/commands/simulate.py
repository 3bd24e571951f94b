"""`mpcd simulate`: the plant as an OPC UA server, in real time."""

import asyncio
import logging
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

from mpcd.clock import WallClock
from mpcd.commands.signals import stop_event
from mpcd.commands.study import start_time
from mpcd.demand_table import DemandTable
from mpcd.logs import start_logging
from mpcd.plant_server import LOCAL_ENDPOINT, made_up_tags, plant_server
from mpcd.simulator import SimulatedPlant
from mpcd.site.load import load_site
from mpcd.site.opcua import OpcUaSection, check_endpoint
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.forecast import WEEK_S

log = logging.getLogger(__name__)


def simulate(path: Path, demand: Path | None, start: str | None, endpoint: str | None) -> None:
    start_logging(logging.INFO)
    site, clock = load_site(path), WallClock()
    endpoint = _endpoint(site, endpoint)
    if not site.file.opcua:
        tags = made_up_tags(site.plant, endpoint)
        print(f"# {path} has no tags. Add these to it to try `mpcd run`.\n{tags}", flush=True)
        site = site.with_sections(opcua=OpcUaSection.model_validate(tomllib.loads(tags)["opcua"]))
    first = start_time(start, site, clock.now())
    if demand:
        table = DemandTable.read(site, demand)
        first = start_time(start, site, table.first)
    else:
        table = DemandTable.synthetic(site, first, 4 * WEEK_S, seed=1)
    span_s = max(int((table.end - first).total_seconds()), 60)
    plant = SimulatedPlant(site, table.profile(first, span_s), clock)

    async def serve() -> None:
        stop = stop_event()
        async with plant_server(site, plant, endpoint) as server:
            log.info("simulating %s at %s with %s", site.name, endpoint, table.origin)
            clock.every(1, clock.now(), server.refresh)
            await clock.run(stop)

    try:
        asyncio.run(serve())
    except OSError as error:
        raise InputError(f"cannot serve at {endpoint}: {error.strerror}; use --endpoint") from None


def _endpoint(site: Site, given: str | None) -> str:
    """The server has no login, so it leaves this machine only when told to."""
    if given:
        try:
            return check_endpoint(given)
        except InputError as error:
            raise InputError(f"--endpoint: {error}") from None
    own = site.file.opcua.endpoint if site.file.opcua else LOCAL_ENDPOINT
    if urlsplit(own).hostname not in ("127.0.0.1", "localhost", "::1"):
        mend = f"add --endpoint {LOCAL_ENDPOINT}"
        raise InputError(f"{site.path}: opcua.endpoint: is not a loopback address; {mend}")
    return own
