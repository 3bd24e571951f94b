"""Samples from a table, a journal or InfluxDB."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpcd.site.errors import errors_at
from mpcd.site.site import Site
from mpcd.site.telemetry import FlowColumn, StatusColumn, TankColumn, TelemetrySection
from mpcd_adapters.influx_history import InfluxHistory
from mpcd_adapters.journal import recorded_values
from mpcd_adapters.tables.columns import LongColumns
from mpcd_adapters.tables.hints import Decimal, Hints
from mpcd_adapters.tables.numbers import read_numbers
from mpcd_adapters.tables.reader import read_samples
from mpcd_adapters.tables.samples import VALUE_LIMIT, Samples, SeriesRequest
from mpcd_adapters.tables.series import as_index, counted
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError

_FIELDS = {"tank": "volume_m3", "station": "flow_m3h", "pump": "setting", "valve": "setting"}


def own_columns(site: Site) -> TelemetrySection:
    """What mpcd itself records, as if it were a table with columns such as "tank tower"."""
    plant = site.plant
    return TelemetrySection.model_construct(
        tanks={n: TankColumn(column=f"tank {n}", unit="m3") for n in plant.tank_names},
        flows={s.name: FlowColumn(column=f"station {s.name}", unit="m3/h") for s in plant.stations},
        pumps={n: StatusColumn(column=f"pump {n}", full=1) for n in plant.pumps},
        valves={n: StatusColumn(column=f"valve {n}") for n in plant.valves},
    )


def from_table(site: Site, path: Path, hints: Hints) -> Samples:
    keys, plant = site.file.telemetry, site.plant
    own = [name for name in plant.tank_names if name not in keys.tanks]
    own += [*plant.links, *(station.name for station in plant.stations)]
    means = {c.column for part in (keys.flows, keys.outflows, keys.power) for c in part.values()}

    def at_instants(name: str, unit: str) -> bool:
        with suppress(InputError):
            return not factor(unit, Kind.FLOW, Kind.POWER)
        return name not in means

    long = LongColumns(keys.tag_column, keys.value_column, keys.quality_column)
    request = SeriesRequest(keys.columns, own, keys.words, True, long, at_instants)
    return read_samples(path, site.calendar.zone, keys.hints(hints), request)


def from_journal(site: Site, path: Path) -> Samples:
    found = Samples()
    for column in own_columns(site).columns:
        kind, name = column.split(" ", 1)
        _add(found, column, recorded_values(path, kind, name, _FIELDS[kind]), 1, {})
    return found


def from_influx(site: Site) -> Samples:
    if not (server := site.file.influxdb):
        raise InputError(f"{site.path}: influxdb: missing; add it, or give --telemetry a file")
    keys, found, secrets = site.file.telemetry, Samples(), {}
    for key, secret in (("password", server.password), ("token", server.token)):
        with errors_at(site.path, f"influxdb.{key}"):
            secrets[key] = secret.reveal(site.path.parent) if secret else ""
    theirs = keys.influxdb
    database = (theirs and theirs.database) or server.bucket or server.database or ""
    history = InfluxHistory(server.url, database, server.username, **secrets)
    for column in keys.columns if theirs else own_columns(site).columns:
        if not theirs:
            kind, name = column.split(" ", 1)
            pages = history.pages(kind, _FIELDS[kind], {"site": site.name, "name": name})
        elif not theirs.measurement:
            pages = history.pages(column, theirs.field, {})
        elif theirs.tag:
            pages = history.pages(theirs.measurement, theirs.field, {theirs.tag: column})
        else:
            pages = history.pages(theirs.measurement, column, {})
        _add(found, column, pages, 1_000_000, keys.words)
        if theirs and column not in found.series:
            mend = "check that name and [telemetry.influxdb]"
            raise InputError(f'InfluxDB: "{database}" has no points for "{column}"; {mend}')
    return found


def _add(
    found: Samples, name: str, pages: Iterable[list[Any]], per_ms: int, words: Mapping[str, float]
) -> None:
    """Adds a series from pages of (time, value). `per_ms` of their time units make one ms."""
    parts, room = [], VALUE_LIMIT - sum(map(len, found.series.values()))
    for page in pages:
        if (room := room - len(page)) < 0:
            raise InputError(f"the records pass the limit of {VALUE_LIMIT:,} values; export a part")
        times, cells = zip(*page, strict=True)
        try:
            values = read_numbers(pd.Series(cells), Decimal.POINT, words)[0]
        except InputError as error:
            raise InputError(f'"{name}": {str(error).partition(": ")[2]}') from None
        parts.append(pd.Series(values, as_index(np.array(times) // per_ms)))
    if parts:
        series = pd.concat(parts)
        # A reading just after a write has the time of the one just before it.
        found.series[name] = series[~series.index.duplicated(keep="last")]
        if bad := int(series.isna().sum()):
            found.notes.append(f'"{name}": dropped {counted(bad, "value")} with no number')
