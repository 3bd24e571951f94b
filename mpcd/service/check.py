"""Trying everything that the daemon needs, and changing nothing."""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product

from mpcd.control.prices import lateness
from mpcd.readings import Reading
from mpcd.service.influx import open_influx
from mpcd.service.opcua import certificates, open_client
from mpcd.service.scada import Scada
from mpcd.site.opcua import CONDITIONS
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.influx import InfluxError
from mpcd_adapters.journal import Journal, damage_in, damaged
from mpcd_adapters.opcua.certificates import thumbprint, validity
from mpcd_adapters.opcua.client import Bad, Forced, OpcUaClient, OpcUaError
from mpcd_adapters.opcua.nodes import parse_node
from mpcd_adapters.opcua.session import Endpoint
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.weather import read_weather
from mpcd_models.errors import InputError
from mpcd_models.estimation.level_sensor import possible_volume
from mpcd_models.estimation.meter import possible_flow


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str


@dataclass(frozen=True)
class _Answer:
    """What one server says of the site's nodes."""

    values: dict[str, float | Bad]
    writable: dict[str, bool]
    namespaces: list[str]


def check(site: Site) -> list[Finding]:
    site.try_method(datetime.now(UTC))
    plant = site.plant
    counts = (
        f"tanks: {len(plant.tanks)}, stations: {len(plant.stations)}, pumps: {len(plant.pumps)}"
    )
    findings = [
        Finding(str(site.path), True, f"{counts}; {site.control.mode} mode"),
        _journal(site),
    ]
    if site.network:
        findings.append(_model(site))
    if site.file.opcua:
        findings += asyncio.run(_opcua(site))
    else:
        findings.append(Finding("opcua", True, "not set up; plan and replay work, run needs it"))
    findings += (_series(site, key) for key, part in site.series.items() if not part.node)
    findings += (Finding(key, True, note) for key, note in site.sheet_notes)
    findings += _weather(site)
    findings += _influx(site)
    return findings


def _model(site: Site) -> Finding:
    site.try_model()
    return Finding("network", True, f"runs in EPANET; zones: {', '.join(site.plant.zone_names)}")


def _journal(site: Site) -> Finding:
    path = site.journal_path
    # Only the daemon keeps a journal, and it does not run without tags.
    if site.file.opcua and not os.access(path.parent, os.W_OK):
        return Finding("journal", False, f"cannot write in {path.parent}; set journal.path")
    if not path.exists() or not path.stat().st_size:
        return Finding("journal", True, f"{path} will be created")
    if damage := damage_in(path):
        return Finding("journal", False, f"{path}: {damaged(damage)}")
    try:
        with closing(Journal(path)):
            return Finding("journal", True, str(path))
    except InputError as error:
        return Finding("journal", False, str(error))


def _series(site: Site, key: SeriesKey) -> Finding:
    section, zone = site.series[key], site.calendar.zone
    try:
        found = (
            site.price_sources.read_file(key)
            if section.file
            else asyncio.run(site.price_sources.open_feed(key).fetch())
        )
    except InputError as error:
        return Finding(str(key), False, str(error))
    first, last = (datetime.fromtimestamp(s, zone) for s in found.edges_s[[0, -1]].tolist())
    low, high = (_amount(site, key, value) for value in (found.values.min(), found.values.max()))
    detail = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, from {low} to {high}"
    # Past prices are all that a site without tags needs.
    late = site.file.opcua and lateness(section, found, site, datetime.now(UTC))
    return Finding(str(key), not late, f"{detail}; it {late}" if late else detail)


def _amount(site: Site, key: SeriesKey, value: float) -> str:
    unit = site.file.site.currency if key.kind == "spot" else "g"
    return f"{value * site.series[key].scale:.4g} {unit}".strip() + " per kWh"


def _weather(site: Site) -> Iterator[Finding]:
    key, zone = "control.weather", site.calendar.zone
    if not site.control.weather:
        return
    try:
        table = read_weather(site.path.parent / site.control.weather, zone, Hints())
    except InputError as error:
        yield Finding(key, False, str(error))
        return
    first, last = (t.astimezone(zone) for t in table.values.index[[0, -1]])
    parts = [f"{', '.join(table.values.columns)}, {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"]
    if site.control.forecast == "ndf":
        parts.append('the forecast "ndf" does not use it')
    elif site.file.opcua and last < datetime.now(UTC):
        parts.append("it holds no weather to come")
    yield Finding(key, True, "; ".join([*parts, *table.notes]))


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
    client = open_client(site, time.monotonic)
    findings = list(_certificates(site))
    first: _Answer | None = None
    for key, endpoint in zip(site.opcua.endpoints, client.endpoints, strict=True):
        try:
            answer = await _ask(site, endpoint)
        except OpcUaError as error:
            findings.append(Finding(f"opcua.{key}", False, str(error)))
            continue
        faults = list(_differences(site, first, answer)) if first else []
        how = "signed and encrypted" if endpoint.security else "no security"
        detail = "; ".join([f"{endpoint.url} ({how})", *faults])
        findings.append(Finding(f"opcua.{key}", not faults, detail))
        first = first or answer
    return findings + (_tags(site, Scada(site, client), first) if first else [])


def _certificates(site: Site) -> Iterator[Finding]:
    for key, certificate in certificates(site).items():
        ok, words = validity(certificate)
        yield Finding(f"opcua.{key}", ok, f"{thumbprint(certificate)}, {words}")


async def _ask(site: Site, endpoint: Endpoint) -> _Answer:
    client = OpcUaClient(endpoint)
    try:
        prices = (part.node for part in site.series.values() if part.node)
        values = await client.read(list(dict.fromkeys([*site.opcua.nodes().values(), *prices])))
        writable = await client.writable(site.opcua.setpoint_nodes())
        return _Answer(values, writable, client.namespaces)
    finally:
        await client.close()


def _differences(site: Site, first: _Answer, second: _Answer) -> Iterator[str]:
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


def _tags(site: Site, scada: Scada, answer: _Answer) -> list[Finding]:
    nodes, values, writable = site.opcua.nodes(), answer.values, answer.writable
    findings: dict[str, tuple[bool, str]] = {}
    reading = scada.decode(datetime.now(UTC), values)
    meanings = dict(_meanings(site, reading))
    for key, node in nodes.items():
        if isinstance(value := values[node], Bad):
            findings[key] = False, f"{node}: {value.reason}; check the node id and its device"
        elif isinstance(value, Forced) and node not in writable and key != "enable":
            findings[key] = False, f"{node}: is forced to {value:g}, so mpcd will not believe it"
        elif key in meanings:
            findings[key] = meanings[key]
        elif writable[node]:
            findings[key] = True, "writable"
        else:
            needed = site.control.mode == "control" or key.endswith(".advice")
            findings[key] = not needed, "read-only; control and advice need write access"
    prices = (
        Finding(str(key), False, f"{price}; check the node id and its device")
        if isinstance(price, str)
        else Finding(str(key), True, _amount(site, key, price))
        for key, price in reading.prices.items()
    )
    return [*(Finding(f"opcua.{key}", *finding) for key, finding in findings.items()), *prices]


def _meanings(site: Site, reading: Reading) -> Iterator[tuple[str, tuple[bool, str]]]:
    """Each value as mpcd understands it. One far out of range points to a wrong unit or scale."""
    doubt = "; that cannot be right: check unit and scale"
    levels = ("tanks", reading.volume_m3), ("second_levels", reading.second_m3)
    for tank, (part, volumes_m3) in product(site.plant.tanks, levels):
        if (volume_m3 := volumes_m3.get(tank.name)) is not None:
            level = f"{tank.curve.level_m(volume_m3):.2f} m, " if tank.curve else ""
            text = f"{level}{volume_m3:.0f} m3 (band {tank.min_m3:.0f} to {tank.max_m3:.0f} m3)"
            # An empty tank is possible, but less likely than a wrong scale.
            ok = (
                possible_volume(tank, volume_m3)
                and volume_m3 >= tank.min_m3 / 10 - tank.band_m3 / 100
            )
            yield f"{part}.{tank.name}", (ok, text if ok else text + doubt)
    for station in site.plant.stations:
        if (flow_m3h := reading.flow_m3h.get(station.name)) is not None:
            ok = possible_flow(station, flow_m3h)
            yield f"flows.{station.name}", (ok, f"{flow_m3h:.1f} m3/h" + ("" if ok else doubt))
    yield from ((f"outflows.{k}", (True, f"{v:.1f} m3/h")) for k, v in reading.outflow_m3h.items())
    yield from ((f"power.{k}", (True, f"{kw:.1f} kW")) for k, kw in reading.power_kw.items())
    yield from ((f"floats.{k}", (True, "wet" if v else "dry")) for k, v in reading.floats.items())
    yield "enable", (True, "on" if reading.enabled else "off")
    yield "remote", (True, "the PLC follows mpcd" if reading.remote else "the PLC is in local")
    for name, link in site.opcua.links.items():
        is_valve = name in site.plant.valves
        key = f"{'valves' if is_valve else 'pumps'}.{name}"
        words = ("closed", "open") if is_valve else ("stopped", "running")
        yield f"{key}.status", (True, words[bool(reading.settings.get(name))])
        for condition in (c for c in CONDITIONS if getattr(link, c)):
            yield (
                f"{key}.{condition}",
                (True, f"{name} {reading.unavailable.get(name, 'is available')}"),
            )
