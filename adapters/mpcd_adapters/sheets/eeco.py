"""Tariff sheets in the CSV format of the eeco package.

utility, type          electric, and customer (per month), energy or demand
charge                 the price, also as "charge (metric)"; energy rows that overlap add up
month_, weekday_       start and end are both included; Monday is 0
hour_                  from 0 to 24, so 8.5 is 08:30
name or period         demand rows of one name share a peak; each unnamed row has its own
basic_charge_limit     the kWh or kW from which a row applies, up to the next of its name
assessed               of demand: monthly or daily
"""

import csv
import io
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpcd_adapters.files import naming
from mpcd_adapters.sheets import sheet
from mpcd_adapters.sheets.sheet import DIGITS, GRID, Sheet
from mpcd_models.billing.tariff import FixedRate, PeakRate
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import Floats
from mpcd_models.windows import BillingPeriod, Window

LIMIT_ROWS = 1000
_PER = {"customer": "month", "energy": "kWh", "demand": "kW"}
_RANGES = {"month": (1, 12), "weekday": (0, 6), "hour": (0, 24)}


@dataclass(frozen=True)
class _Row:
    line: int
    type: str
    name: str
    charge: float
    limit: float = 0.0
    daily: bool = False
    cells: tuple[slice, ...] = ()


@dataclass(frozen=True)
class _Band:
    """The rows of one charge that apply from one limit until its next."""

    rows: list[_Row]
    low: float
    high: float


def read_eeco(text: str) -> Sheet:
    rows, left_out = [], Counter[str]()
    for line, cells in _records(text):
        with naming(f"line {line}"):
            if _word(cells, "utility", "electric", "gas") == "gas":
                left_out["gas"] += 1
            elif _word(cells, "type", *_PER, "export") == "export":
                left_out["export"] += 1
            else:
                rows.append(_row(line, cells))
    if not rows:
        raise InputError("has no electric customer, energy or demand row; add one")
    customer, energy, demand = ([row for row in rows if row.type == kind] for kind in _PER)
    bands = [band for charge in _charges(energy) for band in charge]
    return sheet.assemble(
        _price_at(bands, 0),
        list(sheet.energy_tiers({band.low for band in bands}, partial(_price_at, bands))),
        [rate for charge in _charges(demand) for rate in _peaks(charge)],
        [FixedRate(row.name or "customer", row.charge) for row in customer],
        [f"{kind} rows are left out ({count})" for kind, count in left_out.items()],
    )


def _records(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    reader = csv.reader(io.StringIO(text))
    try:
        headings = [heading.strip().lower() for heading in next(reader, [])]
        for heading in ("utility", "type"):
            if heading not in headings:
                raise InputError(
                    f'has no column "{heading}"; a tariff sheet is eeco CSV or OpenEI URDB JSON'
                )
        for row in reader:
            if reader.line_num > LIMIT_ROWS:
                raise InputError(f"longer than the limit of {LIMIT_ROWS} lines")
            cells = dict(zip(headings, map(str.strip, row), strict=False))
            cells |= {k.removesuffix(" (metric)"): v for k, v in cells.items() if "(metric)" in k}
            if any(cells.values()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def _word(cells: dict[str, str], key: str, *known: str) -> str:
    if (word := cells.get(key, "").lower()) not in known:
        raise InputError(f'{key} "{word}" is not supported; {suggest(word, known)}')
    return word


def _number(cells: dict[str, str], key: str, least: float, most: float = 1e9) -> float:
    with suppress(ValueError):
        if least <= (number := float(cells.get(key, ""))) <= most:
            return number
    raise InputError(f'{key} is "{cells.get(key, "")}"; write a number from {least:g} to {most:g}')


def _row(line: int, cells: dict[str, str]) -> _Row:
    kind = cells["type"].lower()
    for key in ("effective_start_date", "effective_end_date"):
        if cells.get(key):
            raise InputError(f"{key} is not supported; keep the rows in force, without their dates")
    units = cells.get("units", "")
    if units and units.rpartition("/")[2].strip().lower() != _PER[kind].lower():
        raise InputError(f'units "{units}" are not supported; give the charge per {_PER[kind]}')
    name = " ".join(cells.get("name", cells.get("period", "")).split())
    if not name.isprintable():
        raise InputError("the name has a character that cannot be printed; remove it")
    charge = _number(cells, "charge", 0 if kind == "demand" else -1e9)
    if kind == "customer":
        return _Row(line, kind, name, charge)
    limit = _number(cells, "basic_charge_limit", 0) if cells.get("basic_charge_limit") else 0.0
    daily = bool(cells.get("assessed")) and _word(cells, "assessed", "monthly", "daily") == "daily"
    if daily and limit and kind == "energy":
        raise InputError("energy tiers assessed daily are not supported; give a monthly limit")
    grid = tuple(_range(cells, key) for key in _RANGES)
    return _Row(line, kind, name, charge, limit, daily and kind == "demand", grid)


def _range(cells: dict[str, str], key: str) -> slice:
    least, most = _RANGES[key]
    first, last = (_number(cells, f"{key}_{end}", least, most) for end in ("start", "end"))
    if first > last:
        raise InputError(f"{key}_start is after {key}_end; split the row in two")
    if key == "hour":
        return slice(round(first * 60), round(last * 60))
    return slice(math.ceil(first) - least, math.floor(last) - least + 1)


def _charges(rows: list[_Row]) -> Iterator[list[_Band]]:
    """Rows of one name are one charge. Without a name, the nth row of each limit is."""
    charges: dict[tuple[str, bool], dict[float, list[_Row]]] = defaultdict(dict)
    places = Counter[float]()
    for row in rows:
        places[row.limit] += 1
        name = row.name or f"{row.type} {places[row.limit]}"
        charges[name, row.daily].setdefault(row.limit, []).append(replace(row, name=name))
    for limits in charges.values():
        lows = sorted(limits)
        highs = [*lows[1:], math.inf]
        yield [_Band(limits[low], low, high) for low, high in zip(lows, highs, strict=True)]


def _price_at(bands: list[_Band], amount: float) -> Floats:
    prices = np.zeros(GRID)
    for row in (row for band in bands if band.low <= amount < band.high for row in band.rows):
        prices[row.cells] += row.charge
    return prices


def _peaks(bands: list[_Band]) -> Iterator[PeakRate]:
    first = bands[0].rows[0]
    steps: dict[tuple[float, tuple[Window, ...]], float] = defaultdict(float)
    for band in bands:
        prices = _price_at([band], band.low)
        if not sheet.one_a_month(np.where(prices > 0, prices, prices.max((1, 2), keepdims=True))):
            raise InputError(
                f'line {band.rows[0].line}: demand rows named "{first.name}" with two prices in one'
                " month, or that overlap, are not supported; give each price a name of its own"
            )
        for price, inside in sheet.by_price(prices):
            windows = sheet.windows_of(inside)
            steps[band.low, windows] += price
            steps[band.high, windows] -= price
    period = BillingPeriod("day" if first.daily else "month")
    for (limit, windows), step in steps.items():
        if limit < math.inf and (step := round(step, DIGITS)):
            name = sheet.above(first.name, limit, "kW")
            yield PeakRate(name, step, windows, period=period, above=limit)
