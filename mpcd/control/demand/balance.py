"""Demand by mass balance over the journal's readings, and its history."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.control.demand import model_balance
from mpcd.readings import LEAST_COVERAGE, LONGEST_GAP_S, Reading, recorded
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models import mass_balance
from mpcd_models.plant import Plant
from mpcd_models.profile import HOUR_S, Floats, Ints

LONGEST_STILL = timedelta(hours=6)
"""How long a step's demand may wait for a level that stands still, and may be stuck, to move."""
LOOK_BACK = timedelta(weeks=4)
"""How much history a cycle consults."""
CATCH_UP = timedelta(days=1)
"""Older readings yield no demand, so that a cycle never has to read weeks of them."""
MEASURED = "burst", "announced"
"""The reasons of a `suspect` record whose step was measured rightly all the same."""


def balance(plant: Plant, readings: list[Reading], start: datetime, edges_s: Ints) -> Floats:
    """Mean demand [step, tank] on tables of states; NaN where unknown."""
    demand_m3h = np.full((len(edges_s) - 1, len(plant.tanks)), np.nan)
    all_s = np.array([(reading.time - start).total_seconds() for reading in readings])
    volume_m3 = _table([reading.volume_m3 for reading in readings], plant.tank_names)
    flow_m3h = _table([reading.flow_m3h for reading in readings], [s.name for s in plant.stations])
    # Each tank has its own readings in which its level and all of its flows are known.
    for k, rows in enumerate(~np.isnan(mass_balance.demand(plant, flow_m3h, volume_m3)).T):
        spans_s = np.diff(seconds := all_s[rows])
        # A switch between two readings is as likely early as late, hence the trapezoid.
        pumped_m3 = (flow_m3h[rows][1:] + flow_m3h[rows][:-1]) / 2 * spans_s[:, None] / HOUR_S
        gone_m3 = mass_balance.demand(plant, pumped_m3, np.diff(volume_m3[rows], axis=0))[:, k]
        if (seen := spans_s <= LONGEST_GAP_S).any():
            step_m3, step_s = (
                np.diff(np.interp(edges_s, seconds, np.r_[0, np.cumsum(each * seen)]))
                for each in (gone_m3, spans_s)
            )
            known = step_s >= LEAST_COVERAGE * np.diff(edges_s)
            demand_m3h[known, k] = step_m3[known] / step_s[known] * HOUR_S
    return demand_m3h


def _table(rows: list[dict[str, float]], names: Sequence[str]) -> Floats:
    return np.reshape([[row.get(name, np.nan) for name in names] for row in rows], (-1, len(names)))


def new_demand(
    site: Site, journal: Journal, now: datetime, still_since: Mapping[str, datetime]
) -> Iterator[Record]:
    """Demand for each finished step that has readings but no record yet, with its forecast.

    A level that has stood still since some time counts only up to then, as it may be stuck.
    """
    step, end = timedelta(seconds=site.step_s), site.calendar.step_start(now, site.step_s)
    due = _first_without_demand(site, journal, end)
    # A zone may lag behind the others until its level moves. A model judges all at once.
    latest = max(due.values())
    start = latest if site.network else max(min(due.values()), latest - LONGEST_STILL)
    start = site.calendar.step_start(start + step - timedelta(seconds=1), site.step_s)
    if start >= end:
        return
    edges_s = np.arange(0, int((end - start).total_seconds()) + 1, site.step_s)
    readings = recorded(journal, start - timedelta(seconds=LONGEST_GAP_S), now)
    suspects = [(r.time, r.name, r.fields["reason"]) for r in journal.read(["suspect"], start, end)]
    if site.network:
        demand_m3h, fits = _by_model(site, journal, readings, start, len(edges_s) - 1)
        # What an operator has done says nothing of the model's errors.
        told = {time for time, _, reason in suspects if reason in ("announced", "reshaped")}
        yield from (fit for fit in fits if fit.time not in told)
        for tank, since in still_since.items():
            z = site.plant.zone_of_tanks[site.plant.tank_names.index(tank)].argmax()
            demand_m3h[max((since - start) // step, 0) :, z] = np.nan
    else:
        readings = [_without_still(reading, still_since) for reading in readings]
        demand_m3h = balance(site.plant, readings, start, edges_s)
    misread = {(time, zone) for time, zone, reason in suspects if reason not in MEASURED}
    for moment in _clock_jumps(journal, end - LOOK_BACK, now):
        if 0 <= (t := (moment - start) // step) < len(demand_m3h):
            demand_m3h[t] = np.nan
    forecasts = {
        (site.calendar.step_start(record.time, site.step_s), record.name): record.fields
        for record in journal.read(["forecast"], start, end)
    }
    for t, k in np.argwhere(~np.isnan(demand_m3h)).tolist():
        time, zone = start + t * step, site.plant.zone_names[k]
        if time >= due[zone] and (time, zone) not in misread:
            fields = {"demand_m3h": float(demand_m3h[t, k])}
            if forecast := forecasts.get((time, zone)):
                fields["forecast_m3h"] = forecast["demand_m3h"][0]
            yield Record(time, "demand", zone, fields)


def _without_still(reading: Reading, still_since: Mapping[str, datetime]) -> Reading:
    still = {tank for tank, since in still_since.items() if reading.time > since}
    volume_m3 = {tank: m3 for tank, m3 in reading.volume_m3.items() if tank not in still}
    return replace(reading, volume_m3=volume_m3) if still else reading


def _first_without_demand(site: Site, journal: Journal, end: datetime) -> dict[str, datetime]:
    """By zone: the start of the step that follows its last record."""
    due = dict.fromkeys(site.plant.zone_names, end - CATCH_UP)
    done, step = journal.latest("demand", end - CATCH_UP, end), timedelta(seconds=site.step_s)
    return due | {record.name: record.time + step for record in done if record.name in due}


def _by_model(
    site: Site, journal: Journal, readings: list[Reading], start: datetime, steps: int
) -> tuple[Floats, list[Record]]:
    """Mean demand [step, zone], NaN where unknown, and the records of what was learnt."""
    step, fits = timedelta(seconds=site.step_s), []
    demand_m3h = np.full((steps, len(site.plant.zones)), np.nan)
    seen = {int((reading.time - start) / step) for reading in readings}
    for t in sorted(seen.intersection(range(steps))):
        if compared := model_balance.compare(site, journal, readings, start + t * step):
            demand_m3h[t] = compared[0]
            fits += compared[1]
    return demand_m3h, fits


def _clock_jumps(journal: Journal, since: datetime, until: datetime) -> Iterator[datetime]:
    """Each time that the clock has jumped to or from."""
    for jump in journal.read(["clock"], since, until):
        yield from (jump.time, jump.time - timedelta(seconds=jump.fields["jump_s"]))


def history(journal: Journal, now: datetime, since: datetime | None = None) -> pd.DataFrame:
    """Columns `zone`, `demand_m3h` and `forecast_m3h`, by the time that each step began.

    Suspect steps are left out, so that they teach neither the forecast nor the margins. But a
    burst that comes again at the same time of day within a week is demand.
    """
    since = since or now - LOOK_BACK
    marked = journal.read(["suspect"], since - timedelta(weeks=1), now)
    bursts = {(r.time, r.name) for r in marked if r.fields["reason"] == "burst"}
    suspect = {
        (r.time, r.name)
        for r in marked
        if r.fields["reason"] != "burst"
        or bursts.isdisjoint((r.time - timedelta(days), r.name) for days in range(1, 8))
    }
    records = [r for r in journal.read(["demand"], since, now) if (r.time, r.name) not in suspect]
    columns = {
        key: np.array([record.fields.get(key, np.nan) for record in records], dtype=float)
        for key in ("demand_m3h", "forecast_m3h")
    }
    times = pd.DatetimeIndex([record.time for record in records], tz="UTC")
    return pd.DataFrame({"zone": [record.name for record in records], **columns}, index=times)
