"""Tables of states from records, and the pumps that have drifted."""

import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from mpcd.site.load import site_from
from mpcd.site.period import flag_time
from mpcd.site.site import Site
from mpcd.studies.fit.draft import SiteDraft
from mpcd.studies.fit.level_steps import flows_from_levels
from mpcd.studies.fit.meters import Derived
from mpcd.studies.fit.states import Deviation, FittedStation
from mpcd.studies.fit.stations import fit_station, meter_groups
from mpcd.studies.fit.supply_meter import power_from_meter
from mpcd.studies.fit.todays_control import described, learnt_control, with_stages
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
    """`out` is a new file for the site with the fitted figures.

    `meters` are the electricity supplier's files, by the site's name for each meter. The name may
    be empty if the site has only one, or names none.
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
        flows, powers = flows_from_levels(site.plant, records, groups), Derived()
        groups = [replace(group, from_levels=flows) for group in groups]
        for file, (names, load) in loads.items():
            try:
                found, said = power_from_meter(
                    records, [group for group in groups if group.station in names], load
                )
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            powers |= found
            notes.append(f"{file}: {'; '.join([*load.notes, *said])}.")
        groups = [replace(group, from_supply=powers) for group in groups]
        fitted = [
            fit_station(draft, name, [group for group in groups if group.station == name])
            for name in site.file.stations
        ]
        stations = [station for station, _ in fitted]
        text = draft.filled({station.name: table for station, table in fitted})
        # mpcd's own records may show its plans, and `savings` knows which of them do.
        if not (
            any(s.missing for s in stations) or source == "influxdb" or is_journal(Path(source))
        ):
            text = _with_todays_control(
                site_from(path, tomllib.loads(text)), text, records, stations
            )
        if out:
            write_text(out, text)
            if out.resolve().parent != path.resolve().parent:
                notes.append(f"Relative paths in {out} now start from its own folder.")
    first, last = pd.DatetimeIndex(records.settings.index)[[0, -1]].tz_convert(zone)
    return SiteFit(draft, first, last, stations, notes, out)


def _with_todays_control(
    site: Site, text: str, records: Telemetry, stations: list[FittedStation]
) -> str:
    learnt, plant = learnt_control(site, records), site.plant
    for fitted, station in zip(stations, plant.stations, strict=True):
        if station.name in learnt:
            tank = plant.tanks[plant.tank_names.index(station.feeds)]
            fitted.notes += described(learnt[station.name], tank)
    return with_stages(text, site, learnt)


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
    parts = {part.name: getattr(records, part.name) for part in fields(records)}
    frames = {k: v.reindex(inside) for k, v in parts.items() if isinstance(v, pd.DataFrame)}
    return replace(records, **(parts | frames))


def _drift(station: FittedStation) -> list[Deviation]:
    """A combination is named only if none of its pumps has drifted alone."""
    drifted = [found for found in station.compared if found.has_drifted]
    alone = {(found.pumps[0], found.quantity) for found in drifted if len(found.pumps) == 1}
    return [
        found
        for found in drifted
        if len(found.pumps) == 1 or not any((p, found.quantity) in alone for p in found.pumps)
    ]
