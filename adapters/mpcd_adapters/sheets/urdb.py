"""Rates from OpenEI's Utility Rate Database, as its API gives them in JSON."""

import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from mpcd_adapters.sheets.sheet import (
    DIGITS,
    GRID,
    Sheet,
    above,
    assemble,
    energy_tiers,
    windows_of,
)
from mpcd_models.billing.tariff import FixedRate, PeakRate
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats, Ints
from mpcd_models.windows import BillingPeriod

_UNSUPPORTED = {
    "demandratchetpercentage": "demand ratchets",
    "lookbackpercent": "demand ratchets",
    "mincharge": "minimum charges",
    "minmonthlycharge": "minimum charges",
    "annualmincharge": "minimum charges",
    "coincidentratestructure": "coincident demand charges",
    "demandreactivepowercharge": "reactive power charges",
}
_MAY_COST = re.compile("rate|charge|demand|adjust|schedule|structure")
_COSTS_NOTHING = re.compile(
    ".*(comments|attrs|labels|units?)|(min|max)demand|coincidentrateschedule|fixedchargeeaaddl"
)

_Number = Annotated[float, Field(ge=-1e9, le=1e9)]
_Index = Annotated[int, Field(ge=0, le=1000)]
_TWELVE = Field(min_length=12, max_length=12)
_Schedule = Annotated[list[Annotated[list[_Index], Field(min_length=24, max_length=24)]], _TWELVE]


class _Tier(BaseModel):
    rate: _Number = 0.0
    adj: _Number = 0.0
    max: Annotated[float, Field(gt=0)] | None = None
    unit: str = "kWh"


_Structure = Annotated[
    list[Annotated[list[_Tier], Field(min_length=1, max_length=12)]], Field(max_length=48)
]
"""[period][tier]"""


class _Rate(BaseModel):
    energyratestructure: _Structure = []
    energyweekdayschedule: _Schedule = []
    energyweekendschedule: _Schedule = []
    fueladjustmentsmonthly: Annotated[list[_Number], _TWELVE] = [0.0] * 12
    demandratestructure: _Structure = []
    demandweekdayschedule: _Schedule = []
    demandweekendschedule: _Schedule = []
    flatdemandstructure: _Structure = []
    flatdemandmonths: Annotated[list[_Index], _TWELVE] = []
    demandrateunit: str = "kW"
    flatdemandunit: str = "kW"
    demandwindow: _Number = 15
    fixedchargefirstmeter: _Number = 0.0
    fixedchargeunits: str = "$/month"
    fixedmonthlycharge: _Number = 0.0


def read_urdb(text: str) -> Sheet:
    item = _item(text)
    given = [key for key, value in item.items() if _says_something(value)]
    _refuse_unsupported(given)
    try:
        rate = _Rate.model_validate(item)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key, *within = error["loc"]
        raise InputError(f"{key}{''.join(f'[{i}]' for i in within)}: {error['msg']}") from None
    if not (rate.energyratestructure or rate.demandratestructure or rate.flatdemandstructure):
        raise InputError("has no energy or demand structure; ask the URDB for it with detail=full")
    limits, price_at = _energy_limits(rate), partial(_energy_prices, rate)
    return assemble(
        price_at(0),
        list(energy_tiers(limits, price_at)),
        [*_peaks(rate, "demandrate", "demand"), *_peaks(rate, "flatdemand", "flat demand")],
        list(_fixed(rate)),
        [f"{key} is free text, and is not billed" for key in given if key.endswith("attrs")],
    )


def _item(text: str) -> dict[str, Any]:
    def present(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {key.lower(): value for key, value in pairs if value not in (None, "", [])}

    try:
        found = json.loads(text, object_pairs_hook=present)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None
    items = found.get("items", [found] if found else []) if isinstance(found, dict) else found
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InputError("is not a URDB rate; give one item, or the API's answer with one")
    if len(items) != 1:
        raise InputError(f"holds {len(items)} rates; ask the URDB for one, with getpage=LABEL")
    return dict(items[0])


def _says_something(value: object) -> bool:
    waiting = [value]
    while waiting:
        if isinstance(value := waiting.pop(), dict | list):
            waiting += value.values() if isinstance(value, dict) else value
        elif value:
            return True
    return False


def _refuse_unsupported(keys: list[str]) -> None:
    for key in (key for key in keys if key.endswith("strux")):
        mend = "ask its API for the rate, with getpage=LABEL and detail=full"
        raise InputError(f"{key}: the form of the URDB's bulk download is not supported; {mend}")
    refused = [
        f"{_UNSUPPORTED.get(key, 'unknown charges')} ({key})"
        for key in keys
        if key in _UNSUPPORTED
        or (
            _MAY_COST.search(key)
            and not (key in _Rate.model_fields or _COSTS_NOTHING.fullmatch(key))
        )
    ]
    if refused:
        raise InputError(f"not supported: {', '.join(refused)}; remove a key to bill without it")


def _periods(rate: _Rate, kind: str) -> Ints:
    """The period of the structure that applies, on the grid."""
    keys = [f"{kind.removesuffix('rate')}{days}schedule" for days in ("weekday", "weekend")]
    keys = ["flatdemandmonths"] if kind == "flatdemand" else keys
    count = len(getattr(rate, f"{kind}structure"))
    for key in keys:
        if not getattr(rate, key):
            raise InputError(f"{key}: missing; {kind}structure needs it")
        if (last := np.max(getattr(rate, key))) >= count:
            raise InputError(f"{key}: names period {last}, but they go from 0 to {count - 1}")
    if kind == "flatdemand":
        return np.broadcast_to(np.reshape(rate.flatdemandmonths, (12, 1, 1)), GRID)
    weekday, weekend = (getattr(rate, key) for key in keys)
    return np.stack([weekday] * 5 + [weekend] * 2, axis=1).repeat(60, axis=2)


def _bands(tiers: list[_Tier], key: str) -> list[tuple[float, float]]:
    """Where each tier begins, and its price. The last has no end."""
    lows = [0.0, *(tier.max or 0.0 for tier in tiers[:-1])]
    if any(low >= high for low, high in pairwise(lows)):
        raise InputError(f"{key}: each tier but the last needs a max above the one before")
    return [(low, tier.rate + tier.adj) for low, tier in zip(lows, tiers, strict=True)]


def _energy_limits(rate: _Rate) -> set[float]:
    limits = set()
    for tiers in rate.energyratestructure:
        for unit in (tier.unit for tier in tiers[:-1] if tier.unit.lower() != "kwh"):
            raise InputError(f'energyratestructure: tiers in "{unit}" are not supported, only kWh')
        limits |= {low for low, _ in _bands(tiers, "energyratestructure")}
    return limits


def _energy_prices(rate: _Rate, used_kwh: float) -> Floats:
    prices: Floats = np.zeros(GRID) + np.reshape(rate.fueladjustmentsmonthly, (12, 1, 1))
    if not rate.energyratestructure:
        return prices
    of_period = [
        [price for low, price in _bands(tiers, "energyratestructure") if low <= used_kwh][-1]
        for tiers in rate.energyratestructure
    ]
    return np.asarray(prices + np.array(of_period)[_periods(rate, "energyrate")])


def _peaks(rate: _Rate, kind: str, word: str) -> Iterator[PeakRate]:
    if not (structure := getattr(rate, f"{kind}structure")):
        return
    unit = getattr(rate, f"{kind}unit")
    if unit.lower() not in ("kw", "kva"):
        raise InputError(f'{kind}structure: demand in "{unit}" is not supported, only kW and kVA')
    minutes = rate.demandwindow or 15
    if minutes < 1 or minutes % 1 or 60 % minutes:
        raise InputError(f"demandwindow: {minutes:g} min is not supported; it must divide an hour")
    periods = _periods(rate, kind)
    for period in np.unique(periods).tolist():
        windows, below = windows_of(periods == period), 0.0
        for low, price in _bands(structure[period], f"{kind}structure"):
            if step := round(price - below, DIGITS):
                name = above(f"{word} {period}" if len(structure) > 1 else word, low, unit)
                kva = unit.lower() == "kva"
                yield PeakRate(name, step, windows, int(minutes) * 60, kva=kva, above=low)
            below = price


def _fixed(rate: _Rate) -> Iterator[FixedRate]:
    per = rate.fixedchargeunits.rpartition("/")[2].strip().lower()
    if not (amount := rate.fixedchargefirstmeter):
        amount, per = rate.fixedmonthlycharge, "month"
    if per not in ("day", "month", "year"):
        raise InputError(
            f'fixedchargeunits: "{rate.fixedchargeunits}" is not supported;'
            " use $/day, $/month or $/year"
        )
    if amount:
        period = BillingPeriod("day" if per == "day" else "month")
        yield FixedRate("fixed", amount / 12 if per == "year" else amount, period)
