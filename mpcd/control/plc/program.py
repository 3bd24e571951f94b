"""The figures that `templates/station.st` is filled with. Its logic is the same for every site."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from math import gcd
from typing import Any
from zlib import crc32

import numpy as np

from mpcd.control.plc.text import rendered
from mpcd.control.reserves import MARGIN_SHARES
from mpcd.site.overrides import span
from mpcd.site.series import OF_METERS
from mpcd.site.site import Site
from mpcd_models.billing.tariff import Tariff
from mpcd_models.errors import InputError
from mpcd_models.forecast import NDF_WEEKS, WEEK_S
from mpcd_models.planners.one_tank import ROUNDING, Table, objection, tabulate
from mpcd_models.planners.papers.faa import sorted_states
from mpcd_models.plant import VolumeCurve
from mpcd_models.profile import DAY_S, Profile
from mpcd_models.windows import ALWAYS, HOLIDAY

USUAL_MARGIN, LEAST_MARGIN, DOUBT = 0.1, 0.02, 0.05
"""Shares of the tank's band. A level that jumps or lags by `DOUBT` is not believed."""
HOLIDAY_YEARS, LAST_CLOCK_YEAR = 10, 2099
WORK_PER_SCAN = 4000
"""A scan stops planning once it has run about this many statements."""
PHASES = ("RESTING", "RECALL", "FORECAST", "PRICING", "CHECKING", "SEARCHING", "MOVING")
MOST_STEPS, MOST_PUMPS, MOST_WINDOWS, MOST_POINTS = 192, 16, 200, 100
"""These bound the work of a scan, and the number of scans that a plan takes."""

Figures = dict[str, Any]


@dataclass(frozen=True)
class Program:
    text: str
    pumps: tuple[str, ...]
    """The pumps in the order of the program's arrays."""
    states: int
    steps: int
    level_unit: str
    margin_m3: float
    holidays_until: int | None
    """The last year whose holidays it knows, where a tariff has any."""


def program(site: Site, now: datetime) -> Program:
    """The site's function block. Raises `InputError` for a site that it cannot follow."""
    table, tank = _table(site, now), site.plant.tanks[0]
    names = list(dict.fromkeys(filter(None, site.file.station_tariffs)))
    tariffs = [site.file.built_tariffs[name] for name in names]
    last_year = now.year + HOLIDAY_YEARS if any(t.holidays_as is not None for t in tariffs) else 0
    curve = tank.curve or VolumeCurve((0.0, 1.0), (0.0, 1.0))
    states, windows = _states(site, table, names), _windows(tariffs)
    holidays = _holidays(site, now.year, last_year)
    step_minutes, steps = site.step_s // 60, int(site.control.horizon // site.step_s)
    turns = [*windows["FIRST_MINUTE"], *(minute + 1 for minute in windows["LAST_MINUTE"])]
    constants = {
        **{phase: i for i, phase in enumerate(PHASES)},
        "PUMPS": len(site.plant.pumps),
        "TOLLED": len(site.plant.pumps) if table.start_costs.any() else 0,
        "STATES": len(table.running),
        "TARIFFS": len(tariffs),
        "WINDOWS": len(windows["PER_KWH"]),
        "HOLIDAYS": len(holidays),
        "POINTS": len(curve.levels_m),
        "STEPS": steps,
        "WORK_PER_SCAN": WORK_PER_SCAN,
        "STEP_MINUTES": step_minutes,
        "PRICE_MINUTES": gcd(step_minutes, *turns),
        "PER_DAY": DAY_S // site.step_s,
        "WEEKS": NDF_WEEKS,
        "KEPT": NDF_WEEKS * WEEK_S // site.step_s,
        "LAST_YEAR": last_year or LAST_CLOCK_YEAR,
        **{name: float(value) for name, value in _quantities(site, table, curve).items()},
    }
    tables = {
        "The sorted states table: flow in m3/h, power in kW by tariff, cost by the hour.": states,
        "By pump.": {
            "START_COST": table.start_costs.astype(float),
            "MIN_REST_S": site.plant.min_rest_s.astype(float),
            "MIN_RUN_S": site.plant.min_run_s.astype(float),
        },
        "The first price that applies counts, and each adder once. A day is written MMDD.": windows,
        "The kinds of day, from Monday to Sunday and then a holiday.": {
            "DAY_BIT": [2**kind for kind in range(HOLIDAY + 1)]
        },
        "By tariff, the kind of day that a holiday is billed as: 0 is Monday, -1 its own.": {
            "HOLIDAY_AS": [-1 if t.holidays_as is None else t.holidays_as for t in tariffs]
        },
        "Holidays, as YYYYMMDD.": {"HOLIDAY_DATE": holidays},
        "The shape of the tank.": {"CURVE_LEVEL": curve.levels_m, "CURVE_M3": curve.volumes_m3},
    }
    figures = [constants, *(np.asarray(c).tolist() for t in tables.values() for c in t.values())]
    constants["EDITION"] = crc32(repr(figures).encode()) // 4 + 1
    unit, pumps = "m" if tank.curve else "m3", site.plant.pumps
    text = rendered("station.st", site=site, level_unit=unit, constants=constants, tables=tables)
    margin_m3 = float(constants["MARGIN_M3"])
    return Program(text, pumps, len(table.running), steps, unit, margin_m3, last_year or None)


def _table(site: Site, now: datetime) -> Table:
    if refused := list(_refusals(site, now)):
        raise InputError(f"{site.path}: the PLC's program cannot follow {', '.join(refused)}")
    idle = Profile(np.array([0, DAY_S]), np.zeros((1, 1)))
    timeless = site.with_overrides(())
    problem = timeless.problem(site.calendar.step_start(now, site.step_s), DAY_S, idle)
    if reason := objection(problem):
        raise InputError(f"{site.path}: the PLC's program {reason}")
    table = tabulate(problem)
    if not table.flow_m3h[table.breach()[0] == 0].any():
        raise InputError(f"{site.path}: every pump exceeds a max_power or max_flow; raise it")
    return table


def _states(site: Site, table: Table, tariffs: list[str]) -> Figures:
    order, groups = sorted_states(table)
    under = np.equal.outer(np.array(site.file.station_tariffs), tariffs)
    columns = {
        "GROUP": groups,
        "FLOW": table.flow_m3h,
        "POWER": table.station_kw @ under,
        "WATER_COST": table.water_per_h,
        "LAWFUL": table.breach()[0] == 0,
        "USES": table.running,
    }
    return {name: column[order] for name, column in columns.items()}


def _quantities(site: Site, table: Table, curve: VolumeCurve) -> Figures:
    (tank,), (section,) = site.plant.tanks, site.file.tanks.values()
    given_m3 = USUAL_MARGIN * tank.band_m3 if section.margin_m3 is None else section.margin_m3
    margin_m3 = max(given_m3, LEAST_MARGIN * tank.band_m3)
    groups = sorted_states(table)[1]
    rises_m3h = np.subtract.outer(table.flow_m3h, table.flow_m3h)[np.greater.outer(groups, groups)]
    return {
        "MIN_M3": tank.min_m3,
        "MAX_M3": tank.max_m3,
        "TARGET_M3": section.mark_m3("target"),
        "MARGIN_M3": margin_m3,
        "WIDE_MARGIN_M3": max(margin_m3, MARGIN_SHARES[1] * tank.band_m3),
        "DOUBT_M3": DOUBT * tank.band_m3,
        "LOWEST_LEVEL": curve.level_m(0.0),
        "HIGHEST_LEVEL": curve.level_m(1.5 * tank.max_m3),
        "GUESS_M3H": site.typical_demand_m3h[0],
        "CAPACITY": table.flow_m3h.max(),
        "LEAST_RISE": rises_m3h.min(),
        "STAGGER_S": site.control.stagger,
        "ESTIMATE_S": site.control.estimate_for,
        "ROUNDING": ROUNDING,
        "HUGE": 1e12,
    }


def _windows(tariffs: list[Tariff]) -> Figures:
    rows = [
        (k, adder, float(price), window)
        for k, tariff in enumerate(tariffs, start=1)
        for adder, price, window in (
            *((0, period.price, period.window) for period in tariff.periods),
            (0, tariff.price, *ALWAYS),
            *((n, rate.price, w) for n, rate in enumerate(tariff.adders, 1) for w in rate.windows),
        )
    ]
    of_tariff, of_adder, per_kwh, windows = zip(*rows, strict=True)
    return {
        "OF_TARIFF": of_tariff,
        "OF_ADDER": of_adder,
        "PER_KWH": per_kwh,
        "DAY_BITS": [sum(2**day for day in window.days) for window in windows],
        "FIRST_MINUTE": [window.minutes[0] for window in windows],
        "LAST_MINUTE": [window.minutes[1] - 1 for window in windows],
        "FIRST_DAY": [window.season[0] for window in windows],
        "LAST_DAY": [window.season[1] for window in windows],
    }


def _holidays(site: Site, first_year: int, last_year: int) -> list[int]:
    """A lone 0 stands for none, since an array cannot be empty."""
    first = date(first_year, 1, 1)
    days = (first + timedelta(i) for i in range(366 * (last_year + 1 - first_year)))
    known = (day for day in days if day.year <= last_year and day in site.calendar.holidays)
    return [int(f"{day:%Y%m%d}") for day in known] or [0]


def _refusals(site: Site, now: datetime) -> Iterator[str]:
    """The keys in the site file that the program cannot follow, but for rules that have ended."""
    file, control, plant = site.file, site.control, site.plant
    if file.network:
        yield "network (it needs tables of states)"
        return
    if len(plant.tanks) > 1:
        yield f"tanks (it plans one, not {len(plant.tanks)})"
    if len(plant.pumps) > MOST_PUMPS:
        yield f"stations (more than {MOST_PUMPS} pumps)"
    if control.horizon > MOST_STEPS * control.step:
        yield f"control.horizon (more than {MOST_STEPS} steps)"
    tariffs = {name: file.built_tariffs[name] for name in file.station_tariffs if name}
    windows = (1 + len(t.periods) + sum(len(a.windows) for a in t.adders) for t in tariffs.values())
    if sum(windows) > MOST_WINDOWS:
        yield f"tariffs (more than {MOST_WINDOWS} windows)"
    asked = {
        "zones": file.zones,
        "stations (speeds)": plant.has_drives,
        "control.max_starts": control.max_starts is not None,
        "stations (max_starts)": file.own_max_starts,
        "control.even_wear": control.even_wear,
        "control.grid (it switches at every step)": control.step % control.grid,
    }
    for key in ("overrides", "maintenance", "demand_response"):
        asked[key] = any(span(row, site.calendar.zone)[1] > now for row in getattr(file, key))
    for name, tank in file.tanks.items():
        asked[f"tanks.{name}.limits"] = tank.limits
        asked[f"tanks.{name}.flow_weight"] = tank.flow_weight
        points = len(tank.volume_curve or ())
        asked[f"tanks.{name}.volume_curve (more than {MOST_POINTS} points)"] = points > MOST_POINTS
    for name, source in file.sources.items():
        asked[f"sources.{name}.min_flow"] = source.min_flow
        for key in ("max_change", "max_daily", "max_monthly", "max_yearly"):
            asked[f"sources.{name}.{key}"] = getattr(source, key) is not None
    asked |= {str(key): True for key in file.series if key.kind in OF_METERS}
    for name, tariff in tariffs.items():
        asked[f"tariffs.{name}.spot"] = file.tariffs[name].spot
        asked[f"tariffs.{name}.carbon"] = file.tariffs[name].carbon
        asked[f"tariffs.{name}.peaks"] = tariff.peak_rates
        asked[f"tariffs.{name}.blocks"] = len(tariff.energy_rates) > len(tariff.adders)
    yield from (key for key, value in asked.items() if value)
