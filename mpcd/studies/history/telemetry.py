"""A site's recorded history, in the site's own names and mpcd's units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mpcd.site.site import Site
from mpcd.site.telemetry import StatusColumn, TelemetrySection
from mpcd.studies.history.columns import check_names, measured, settings, with_own_names
from mpcd.studies.history.frames import SeriesByKey, common_frames
from mpcd.studies.history.sources import from_influx, from_journal, from_table, own_columns
from mpcd_adapters.journal import is_journal
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import lacking
from mpcd_adapters.tables.samples import Samples
from mpcd_adapters.units import Kind
from mpcd_models.errors import InputError
from mpcd_models.estimation.faults import Instrument
from mpcd_models.plant import Plant
from mpcd_models.profile import Floats


@dataclass(frozen=True)
class Telemetry:
    """Each frame has the same rising UTC times, a column for each thing that is recorded, and NaN
    where its value is not known. A row is the plant at that instant."""

    origin: str
    volume_m3: pd.DataFrame
    settings: pd.DataFrame
    """By pump or valve: 0 is off, 1 on, else a speed."""
    flow_m3h: pd.DataFrame
    """By station or by pump, as are the next three."""
    power_kw: pd.DataFrame
    suction_m: pd.DataFrame
    delivery_m: pd.DataFrame
    notes: list[str]
    """What was dropped or filled."""
    shown_m3: pd.DataFrame
    """The levels as they were sampled, with nothing dropped or filled."""
    witnesses: dict[Instrument, pd.DataFrame]
    """Second levels, float switches and outflow meters, to check the levels against."""

    @property
    def seconds(self) -> Floats:
        """Of each row, since 1970."""
        times = pd.DatetimeIndex(self.settings.index)
        return np.asarray((times - pd.Timestamp(0, tz="UTC")).total_seconds())


def by_station(plant: Plant, frame: pd.DataFrame) -> Floats:
    """[sample, station], from the station's own column or the sum of its pumps'; else NaN."""
    names = ([s.name] if s.name in frame else list(s.pumps) for s in plant.stations)
    return np.column_stack([frame.reindex(columns=n).sum(axis=1, skipna=False) for n in names])


def load_telemetry(site: Site, source: str, hints: Hints) -> Telemetry:
    """Reads, decodes and checks the site's records.

    Args:
        site: Its [telemetry] section maps the columns.
        source: A table's path, a journal's path, or "influxdb" for the site's server.
        hints: How a table's dates and numbers are written.
    """
    check_names(site)
    if source == "influxdb":
        origin, found, own = "InfluxDB", from_influx(site), not site.file.telemetry.influxdb
    elif is_journal(Path(source)):
        origin, found, own = source, from_journal(site, Path(source)), True
    else:
        origin, found, own = source, from_table(site, Path(source), hints), False
    try:
        mapped = own_columns(site) if own else with_own_names(site, found)
        series = _decoded(site, mapped, found, own)
        frames = common_frames(site, series, own, found.notes)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return Telemetry(
        origin,
        frames["tanks"],
        frames["pumps"].join(frames["valves"]),
        frames["flows"],
        frames["power"],
        frames["suction"],
        frames["delivery"],
        found.notes,
        frames["shown"],
        {
            Instrument.SECOND_LEVEL: frames["second_levels"],
            Instrument.FLOAT: frames["floats"],
            Instrument.OUTFLOW: frames["outflows"],
        },
    )


def _decoded(site: Site, mapped: TelemetrySection, found: Samples, own: bool) -> SeriesByKey:
    """Each mapped series in mpcd's units. mpcd's `own` records need not have every one."""
    series: SeriesByKey = {}
    for part, name, column in mapped.entries:
        key = f"telemetry.{part}.{name}"
        part = "pumps" if part == "valves" and name in site.plant.transfer_valves else part
        if column.column not in found.series:
            if own:
                continue
            raise InputError(f"{key}: {lacking(column.column, found)}")
        if found.series[column.column].empty:
            found.notes.append(f'"{column.column}" is empty')
        elif isinstance(column, StatusColumn):
            series[part, name] = settings(key, column, mapped.words, found)
        else:
            values = measured(key, column, found)
            if part in ("tanks", "second_levels") and column.kind is Kind.LENGTH:
                tank = site.plant.tanks[site.plant.tank_names.index(name)]
                values = pd.Series(tank.shape.volume_m3(values.to_numpy()), values.index)
            series[part, name] = values
    if any(values.notna().any() for values in series.values()):
        return series
    if own:
        mend = "is this its site file? For a historian's InfluxDB, add [telemetry.influxdb]"
        raise InputError(f'holds no readings of the site "{site.name}"; {mend}')
    cause = "; ".join(["holds no records of the site's tanks or pumps", *found.notes[:2]])
    raise InputError(f"{cause}; name their columns under [telemetry] in the site file")
