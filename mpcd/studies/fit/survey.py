"""Guesses what an export's columns hold, and which pumps fill which tanks."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from string import digits

import numpy as np
import pandas as pd

from mpcd.studies.fit.regressions import step_sizes
from mpcd_adapters.tables.samples import Samples
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError
from mpcd_models.profile import HOUR_S

_WORDS = {
    "speed": "hz|freq|frequency|speed|rpm",
    "flow": "ft|fit|fi|flow|q|f",
    "power": "kw|jt|power",
    "level": "lt|lit|li|level|lvl|depth|l|n[ií]vel|niveau|livello|pegel",
    "status": "run|running|status|state|on|open|s",
}
"""Words and instrument codes in a column's name, for each thing that it may hold."""
_VALVE = r"(?i)valve|(?<![a-z])(xv|mov|fcv|v)\d"
_BY_UNIT = {Kind.FLOW: "flow", Kind.POWER: "power", Kind.VOLUME: "level"}
AGREEING, SURE = 0.75, 4.0
"""A meter belongs to pumps if it agrees with them in this share of the rows. A pump belongs to a
tank if its switches change the tank's rate by this many standard errors."""


@dataclass
class SeenTank:
    column: str
    low: float
    high: float
    second_column: str | None = None


@dataclass(frozen=True)
class SeenStatus:
    column: str
    keys: dict[str, float]
    """The keys `on`, `off` or `full` that its column needs under [telemetry]."""


@dataclass
class SeenStation:
    pumps: list[str]
    to: str | None
    draws_from: str | None
    of_valves: bool


@dataclass
class Survey:
    units: dict[str, str]
    """By column, where the export gives one."""
    tanks: dict[str, SeenTank] = field(default_factory=dict)
    statuses: dict[str, SeenStatus] = field(default_factory=dict)
    """By pump or valve."""
    stations: dict[str, SeenStation] = field(default_factory=dict)
    meters: dict[str, dict[str, str]] = field(default_factory=dict)
    """Columns, by "flows" or "power" and then by pump or station."""
    unused: list[str] = field(default_factory=list)


def survey(found: Samples) -> Survey:
    """Sorts the columns into tanks, pumps and meters, and groups the pumps into stations."""
    kinds = {column: _kind(column, found) for column in found.series}
    rows = pd.DataFrame({column: found.series[column] for column in kinds if kinds[column]})
    rows = rows.sort_index().ffill().dropna()
    seen = Survey(found.units)
    for column in (column for column in kinds if kinds[column] == "level"):
        twins = [t for t in seen.tanks.values() if rows[t.column].corr(rows[column]) > 0.99]
        if twins and not twins[0].second_column:
            twins[0].second_column = column
        else:
            low, high = rows[column][rows[column] > 0].quantile([0.001, 0.999])
            seen.tanks[_name(column, seen.tanks)] = SeenTank(column, low, high)
    on = pd.DataFrame(index=rows.index)
    for column in (column for column in kinds if kinds[column] in ("status", "speed")):
        name = _name(column, on.columns)
        keys, on[name] = _status(rows[column], kinds[column] == "speed")
        seen.statuses[name] = SeenStatus(column, keys)
    for column in [column for column in kinds if kinds[column] == "flow" and not seen.statuses]:
        name = _name(column, on.columns)
        on[name], seen.statuses[name] = rows[column] > 0, SeenStatus(column, {"off": 0})
    if not seen.tanks or len(on) < 10 or on.empty:
        raise InputError(
            f"no column looks like a {'pump status' if seen.tanks else 'tank level'}; start from"
            " `mpcd init` without --telemetry, and name the columns under [telemetry]"
        )
    meters = [column for column in kinds if kinds[column] in ("flow", "power")]
    served = {column: pumps for column in meters if (pumps := _pumps_of(column, rows[column], on))}
    stations = _stations(seen, rows, on, list(served.values()))
    # Pumps that move no level come last, so that they can join a station of a like name.
    for pumps, to, draws_from in sorted(stations, key=lambda station: not any(station[1:])):
        stem = pumps[0].rstrip(digits)
        kin = [s for s in seen.stations.values() if s.pumps[0].rstrip(digits) == stem]
        if len(kin) == 1 and not (to or draws_from):
            kin[0].pumps += pumps
        elif to or draws_from or pumps in served.values() or not seen.stations:
            name = f"to_{to}" if to else f"{pumps[0]}_station"
            name = _name(name, [*seen.stations, *on], whole=True)
            valves = all(_is_valve(seen, pump) for pump in pumps)
            seen.stations[name] = SeenStation(pumps, to, draws_from, valves)
        else:  # It moves no level, so it may be an alarm or a mode.
            kinds |= {seen.statuses.pop(pump).column: None for pump in pumps}
    unfed = seen.tanks.keys() - {station.to for station in seen.stations.values()}
    if len(unfed) == len(lost := [s for s in seen.stations.values() if not s.to]) == 1:
        lost[0].to = unfed.pop()  # A works that never stops makes no step in any level.
    if len(seen.stations) == len(meters) == 1:
        served = {meters[0]: next(iter(seen.stations.values())).pumps}
    for column, pumps in served.items():
        whole = [name for name, s in seen.stations.items() if set(s.pumps) == set(pumps)]
        part = seen.meters.setdefault("flows" if kinds[column] == "flow" else "power", {})
        if (len(pumps) == 1 and any(pumps[0] in s.pumps for s in seen.stations.values())) or whole:
            part.setdefault(pumps[0] if len(pumps) == 1 else whole[0], column)
    used = {column for part in seen.meters.values() for column in part.values()}
    seen.unused = [c for c in kinds if kinds[c] in (None, "flow", "power") and c not in used]
    return seen


def _is_valve(seen: Survey, name: str) -> bool:
    return bool(re.search(_VALVE, seen.statuses[name].column))


def _words(column: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|\(.*\)", " ", column))


def _says(word: str, kind: str) -> bool:
    return bool(re.fullmatch(rf"(?i)({_WORDS[kind]})(\d+[a-z]?)?", word))


def _kind(column: str, found: Samples) -> str | None:
    """Which key of `_WORDS` the column seems to be, by its values, its unit and its name."""
    values, unit = found.series[column].dropna(), found.units.get(column, "")
    if len(values) < 2:
        return None
    if column in found.switched or (values.isin([0, 1]).all() and not unit):
        is_meter = any(_says(word, kind) for word in _words(column) for kind in ("flow", "power"))
        return None if is_meter and not values.any() else "status"
    with suppress(InputError):
        return _BY_UNIT[factor(unit, *_BY_UNIT)[1]]
    words = [*_words(column), unit]
    named = (kind for kind in _WORDS if kind != "status" and any(_says(w, kind) for w in words))
    is_head = re.search(r"(?i)head|pressure|suction|delivery", column)
    if values.value_counts(normalize=True).head(2).sum() > 0.99 and values.nunique() > 1:
        return next(named, "status")
    return next(named, "level" if unit in ("m", "ft") and not is_head else None)


def _name(column: str, taken: Collection[str], whole: bool = False) -> str:
    """An unused name from a column's. Unless `whole`, words such as "level" are left out."""
    kept = [word for word in _words(column) if whole or not any(_says(word, k) for k in _WORDS)]
    name = "_".join(kept or _words(column))[:40]
    offers = (name if i == 1 else f"{name}_{i}" for i in range(1, len(taken) + 2))
    return next(offer for offer in offers if offer not in taken)


def _status(
    values: "pd.Series[float]", is_speed: bool
) -> tuple[dict[str, float], "pd.Series[bool]"]:
    """The [telemetry] keys that decode a status, and whether the pump runs in each row."""
    if is_speed:
        top = values.quantile(0.999) / 1.02
        full = next((usual for usual in (50, 60, 100) if top <= usual), round(top))
        return {"full": full}, values > 0.05 * full
    if values.isin([0, 1]).all():
        return {}, values > 0
    codes = values.value_counts().index[:2]
    return {"on": codes.max(), "off": codes.min()}, values == codes.max()


def _pumps_of(column: str, meter: "pd.Series[float]", on: pd.DataFrame) -> list[str]:
    """The fewest pumps such that the meter shows something just when one of them runs."""
    shows, pumps = meter > 0.1 * meter.quantile(0.99), list[str]()
    if (namesake := _name(column, ())) in on:
        return [namesake]
    # A pump of another station may always run with these, but it leaves the meter no step.
    steps = on.astype(float).diff().corrwith(meter.diff())
    fitting = [p for p in on.columns if shows[on[p]].mean() > AGREEING and steps[p] > 0.1]
    while (left := shows & ~on[pumps].any(axis=1)).sum() > 0.01 * shows.sum():
        gains = {pump: int((left & on[pump]).sum()) for pump in fitting if pump not in pumps}
        if not any(gains.values()):
            break
        pumps.append(max((pump for pump in gains if gains[pump]), key=steps.__getitem__))
    return pumps if left.sum() <= (1 - AGREEING) * shows.sum() else []


def _stations(
    seen: Survey, rows: pd.DataFrame, on: pd.DataFrame, sharing: list[list[str]]
) -> Iterator[tuple[list[str], str | None, str | None]]:
    """Groups of pumps that share a meter or both tanks: (pumps, tank filled, tank drawn on)."""
    seconds = np.asarray((rows.index - rows.index[0]).total_seconds())
    running, effects = on.to_numpy(float), pd.DataFrame(0.0, on.columns, list(seen.tanks))
    for name, tank in seen.tanks.items():
        rate = np.diff(rows[tank.column].to_numpy(float)) * HOUR_S / np.diff(seconds)
        steps, errors = step_sizes(seconds, running, [running], rate)
        effects[name] = steps / errors if len(steps) else 0.0
    groups = [[pump] for pump in on.columns]
    for pumps in sharing:
        together = [pump for group in groups if set(group) & set(pumps) for pump in group]
        groups = [group for group in groups if not set(group) & set(pumps)] + [together]
    stations: dict[object, tuple[list[str], str | None, str | None]] = {}
    for pumps in sorted(groups, key=lambda group: list(on).index(group[0])):
        effect = effects.loc[pumps].sum() / np.sqrt(len(pumps))
        to = str(effect.idxmax()) if effect.max() > SURE else None
        draws_from = str(effect.idxmin()) if effect.min() < -SURE else None
        valve = _is_valve(seen, pumps[0])
        key = (to, draws_from, valve) if to and len(pumps) == 1 else pumps[0]
        stations.setdefault(key, ([], to, draws_from))[0].extend(pumps)
    return iter(stations.values())
