"""`mpcd fit`: tables of states from records, and the pumps that have drifted."""

import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from mpcd.site.load import site_from
from mpcd.site.period import flag_time
from mpcd.site.site import Site
from mpcd.studies.fit.draft import SiteDraft
from mpcd.studies.fit.regressions import flows_from_levels, power_from_meter
from mpcd.studies.fit.states import Deviation, FittedStation
from mpcd.studies.fit.stations import fit_station, meter_groups
from mpcd.studies.fit.todays_control import with_todays_control
from mpcd.studies.history.telemetry import Telemetry, load_telemetry
from mpcd_adapters.files import check_new, write_text
from mpcd_adapters.journal import is_journal
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.power import read_load
from mpcd_models.errors import InputError


@dataclass(frozen=True)
class SiteFit:
    draft: SiteDraft
    start: datetime
    end: datetime
    stations: list[FittedStation]
    notes: list[str]
    written: Path | None

    @property
    def drift(self) -> list[Deviation]:
        return [found for station in self.stations for found in _drift(station)]

    @property
    def ok(self) -> bool:
        """Whether anything was fitted, and the site file lacks no figure."""
        return any(s.states for s in self.stations) and not any(s.missing for s in self.stations)

    def summary(self) -> dict[str, Any]:
        return {
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "stations": [asdict(station) for station in self.stations],
            "drift": [asdict(found) for found in self.drift],
            "notes": self.notes,
            "written": self.written and str(self.written),
        }


def fit(
    path: Path,
    source: str,
    hints: Hints,
    start: str | None = None,
    until: str | None = None,
    out: Path | None = None,
    meters: Mapping[str, Path] | None = None,
) -> SiteFit:
    """Fits each station's flows and powers, and learns today's start and stop levels.

    Args:
        path: A site file, which may still lack those figures, or an EPANET model.
        source: The records: a table, a journal, or "influxdb".
        hints: How the tables' dates and numbers are written.
        start: The local time from which records are used.
        until: The local time before which they are used.
        out: A new file, for the site with the fitted figures.
        meters: The electricity supplier's files, by the site's name for each meter. The name may be
            empty if the site names one meter or none.
    """
    draft = SiteDraft(path)
    site = draft.site
    if site.network and (out or meters):
        flag = "--out" if out else "--meter"
        raise InputError(f"{flag}: this site's pumps are in its EPANET model; leave {flag} off")
    if out:
        check_new(out)
    loads = {
        file: (_stations_on(site, name), read_load(file, site.calendar.zone, hints, None))
        for name, file in (meters or {}).items()
    }
    zone = site.calendar.zone
    since = flag_time("--start", start, zone) if start else None
    before = flag_time("--until", until, zone) if until else None
    records = _between(site, load_telemetry(site, source, hints), since, before)
    notes = list(records.notes)
    if site.network:
        from mpcd.studies.fit.model import fit_model  # other sites need no EPANET

        stations = fit_model(site, records)
    else:
        groups = [own for name in site.file.stations for own in meter_groups(draft, name, records)]
        flows_from_levels(site.plant, records, groups)
        for file, (names, load) in loads.items():
            try:
                said = power_from_meter(records, [g for g in groups if g.station in names], load)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            notes.append(f"{file}: {'; '.join([*load.notes, *said])}.")
        stations, tables = [], {}
        for name in site.file.stations:
            station, tables[name] = fit_station(draft, name, groups)
            stations.append(station)
        text = draft.filled(tables)
        # mpcd's own records may show its plans, which are not today's control.
        own_records = source == "influxdb" or is_journal(Path(source))
        if not own_records and not any(station.missing for station in stations):
            fitted_site = site_from(path, tomllib.loads(text))
            text = with_todays_control(text, fitted_site, records, stations)
        if out:
            write_text(out, text)
            if out.resolve().parent != path.resolve().parent:
                notes.append(f"Relative paths in {out} now start from its own folder.")
    first, last = pd.DatetimeIndex(records.settings.index)[[0, -1]].tz_convert(zone)
    return SiteFit(draft, first, last, stations, notes, out)


def _stations_on(site: Site, meter: str) -> list[str]:
    meters = site.file.all_meters
    if not meter and len(site.file.meters) < 2:
        return [name for own in (site.file.meters or meters).values() for name in own.stations]
    if meter not in meters:
        raise InputError(f"--meter: give NAME=FILE, where NAME is one of {', '.join(meters)}")
    return meters[meter].stations


def _between(
    site: Site, records: Telemetry, start: datetime | None, until: datetime | None
) -> Telemetry:
    if records.settings.empty:
        raise InputError(f"{site.path}: telemetry.pumps: missing; map each pump's status column")
    times = pd.DatetimeIndex(records.settings.index)
    inside = times[times >= pd.Timestamp(start)] if start else times
    inside = inside[inside < pd.Timestamp(until)] if until else inside
    if len(inside) < 2:
        first, last = times[[0, -1]].tz_convert(site.calendar.zone)
        raise InputError(
            f"{records.origin}: too few rows to fit on; the records run from {first:%Y-%m-%dT%H:%M}"
            f" to {last:%Y-%m-%dT%H:%M}, and --start and --until must take some of that in"
        )
    parts = vars(records)
    frames = {k: v.reindex(inside) for k, v in parts.items() if isinstance(v, pd.DataFrame)}
    return Telemetry(**(parts | frames))


def _drift(station: FittedStation) -> list[Deviation]:
    """What has drifted. A combination is left out if one of its pumps has drifted by itself."""
    drifted = [found for found in station.compared if found.has_drifted]
    alone = {(found.pumps[0], found.quantity) for found in drifted if len(found.pumps) == 1}
    return [
        found
        for found in drifted
        if len(found.pumps) == 1 or not any((p, found.quantity) in alone for p in found.pumps)
    ]
