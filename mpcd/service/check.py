"""Trying everything that the daemon needs, and changing nothing."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from mpcd.control.prices import lateness
from mpcd.service.influx import open_influx
from mpcd.service.opcua import certificates, open_client
from mpcd.service.status.tls import tls_context
from mpcd.service.tag_check import Answer, TagCheck
from mpcd.site.series import WEATHER, SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.influx import InfluxError
from mpcd_adapters.journal import Journal, damage_in, damaged
from mpcd_adapters.opcua.certificates import thumbprint, validity
from mpcd_adapters.opcua.client import OpcUaError
from mpcd_adapters.opcua.nodes import parse_node
from mpcd_adapters.tag_values import Bad
from mpcd_models.errors import InputError
from mpcd_models.profile import HOUR_S
from mpcd_models.published import Published

HOURS_SHOWN = 6


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str


def check(site: Site) -> list[Finding]:
    """Check the site file, its journal, model, servers and price sources, in that order."""
    site.try_method(datetime.now(UTC))
    tls_context(site)
    plant = site.plant
    counts = f"tanks: {len(plant.tanks)}, stations: {len(plant.stations)}"
    summary = f"{counts}, pumps: {len(plant.pumps)}; {site.control.mode} mode"
    findings = [Finding(str(site.path), True, summary), _journal(site)]
    if site.network:
        site.try_model()
        zones = ", ".join(plant.zone_names)
        findings.append(Finding("network", True, f"runs in EPANET; zones: {zones}"))
    if site.file.opcua:
        findings += asyncio.run(_opcua(site))
    elif site.control.mode == "control":
        findings.append(Finding("opcua", False, "missing, so control mode has nothing to command"))
    else:
        findings.append(Finding("opcua", True, "not set up; plan and replay work, run needs it"))
    sources = site.price_sources.sections.items()
    findings += (_series(site, key) for key, part in sources if part.file or part.url)
    findings += (Finding(key, True, note) for key, note in site.file_notes)
    findings += _influx(site)
    return findings


def _journal(site: Site) -> Finding:
    path = site.journal_path
    if (service := site.service_journal_path) and not os.access(service, os.F_OK):
        hidden = os.path.lexists(service.parent) and not os.access(service.parent, os.R_OK)
        how = "can be checked only by root" if hidden else "will be created by the service"
        return Finding("journal", True, f"{service} {how}")
    # Only the daemon keeps a journal, and it does not run without tags.
    if site.file.opcua and not os.access(path.parent, os.W_OK):
        return Finding("journal", False, f"cannot write in {path.parent}; set journal.path")
    if not path.exists() or not path.stat().st_size:
        return Finding("journal", True, f"{path} will be created")
    if damage := damage_in(path):
        return Finding("journal", False, f"{path}: {damaged(damage)}")
    try:
        with closing(Journal(path)) as journal:
            why = journal.trouble and f": cannot be written ({journal.trouble})"
            return Finding("journal", not why, f"{path}{why}")
    except InputError as error:
        return Finding("journal", False, str(error))


def _series(site: Site, key: SeriesKey) -> Finding:
    try:
        found = site.price_sources.read(key)
    except InputError as error:
        return Finding(str(key), False, str(error))
    edges_s = np.concatenate([series.edges_s for series in found.values()])
    first = datetime.fromtimestamp(int(edges_s.min()), site.calendar.zone)
    last = datetime.fromtimestamp(int(edges_s.max()), site.calendar.zone)
    span, (series, *_) = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}", found.values()
    if key == WEATHER:
        parts = [", ".join([*(own.owner for own in found), span])]
    else:
        low, high = (_amount(site, key, v) for v in (series.values.min(), series.values.max()))
        parts = [f"{span}, from {low} to {high}", _next_hours(site, key, series)]
    detail = "; ".join([*parts, *series.notes])
    if not (section := site.watched.get(key)):
        return Finding(str(key), True, f'{detail}; the forecast "ndf" does not use it')
    # The past is all that a site without tags needs.
    late = site.file.opcua and lateness(section, found.values(), site, datetime.now(UTC))
    return Finding(str(key), not late, f"{detail}; it {late}" if late else detail)


def _next_hours(site: Site, key: SeriesKey, found: Published) -> str:
    """The coming hours' values, or the last ones, for a person to compare with the publisher's."""
    now_s = int(datetime.now(UTC).timestamp())
    first_s = max(min(now_s, int(found.until_s[-1]) - HOURS_SHOWN * HOUR_S), int(found.from_s[0]))
    zone, scale = site.calendar.zone, site.series[key].scale
    first_s -= site.calendar.into_step_s(datetime.fromtimestamp(first_s, UTC), HOUR_S)
    seconds = first_s + HOUR_S * np.arange(HOURS_SHOWN)
    values = ("none" if np.isnan(v) else f"{v * scale:.4g}" for v in found.at(seconds))
    times = [datetime.fromtimestamp(second, zone) for second in seconds.tolist()]
    hours = ", ".join(f"{time:%H:%M} {value}" for time, value in zip(times, values, strict=True))
    return f"on the site's clock, {times[0]:%Y-%m-%d} {hours}"


def _amount(site: Site, key: SeriesKey, value: float) -> str:
    units = {"spot": f"{site.file.site.currency} per kWh".strip(), "carbon": "g per kWh"}
    return f"{value * site.series[key].scale:.4g} {units.get(key.kind, 'kW')}"


def _influx(site: Site) -> Iterator[Finding]:
    if influx := open_influx(site):
        try:
            influx.check()
        except InfluxError as error:
            yield Finding("influxdb", False, f"{influx.url}: {error}")
        else:
            yield Finding("influxdb", True, influx.url)


async def _opcua(site: Site) -> list[Finding]:
    """Tags are listed from the first server that answers; the other is compared with it."""
    client = open_client(site)
    findings = []
    for key, certificate in certificates(site).items():
        ok, words = validity(certificate)
        findings.append(Finding(f"opcua.{key}", ok, f"{thumbprint(certificate)}, {words}"))
    first: Answer | None = None
    for key, endpoint in zip(site.opcua.endpoints, client.endpoints, strict=True):
        try:
            answer = await Answer.of(site, endpoint)
        except OpcUaError as error:
            findings.append(Finding(f"opcua.{key}", False, str(error)))
            continue
        faults = list(_differences(site, first, answer)) if first else []
        how = "signed and encrypted" if endpoint.security else "no security"
        detail = "; ".join([f"{endpoint.url} ({how})", *faults])
        findings.append(Finding(f"opcua.{key}", not faults, detail))
        first = first or answer
    return findings + (_tags(site, first) if first else [])


def _differences(site: Site, first: Answer, second: Answer) -> Iterator[str]:
    """What would go wrong after a change to the second server."""
    moved = {
        index
        for index, uri in enumerate(first.namespaces)
        if uri in second.namespaces and second.namespaces.index(uri) != index
    }
    for key, node in site.opcua.nodes().items():
        if parse_node(node).NamespaceIndex in moved:
            yield f"{key}: its namespace has another index here, so write it with nsu="
        elif isinstance(value := second.values[node], Bad):
            yield f"{key}: {value.reason}"
        elif site.control.mode == "control" and not second.writable.get(node, True):
            yield f"{key}: read-only"


def _tags(site: Site, answer: Answer) -> list[Finding]:
    tags = TagCheck(site, answer, _has_moved_levels(site))
    prices = (
        Finding(str(key), False, f"{price}; check the node id and its device")
        if isinstance(price, str)
        else Finding(str(key), True, _amount(site, key, price))
        for key, price in tags.reading.prices.items()
    )
    return [*(Finding(f"opcua.{key}", *verdict) for key, verdict in tags.verdicts()), *prices]


def _has_moved_levels(site: Site) -> bool:
    if site.file.setpoint_limits and os.access(site.journal_path, os.F_OK):
        with suppress(InputError), closing(Journal(site.journal_path)) as journal:
            return not all(r.fields["restored"] for r in journal.latest("level_setpoints"))
    return False
