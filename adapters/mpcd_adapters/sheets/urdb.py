"""Rates from OpenEI's Utility Rate Database, as its API gives them in JSON.

A tier's price is its rate plus adj, and the last tier has no end. A yearly fixed charge is billed
in twelfths. A ratchet raises the flat demand charge alone, where PySAM raises time-of-use demand
too, and months before the load count as 0. Export is paid at the first tier's sell. Eligibility is
ignored.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from mpcd_adapters.sheets import sheet
from mpcd_adapters.sheets.sheet import DIGITS, GRID, Sheet
from mpcd_models.billing.tariff import FixedRate, PeakRate, Ratchet, Tariff
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats, Ints
from mpcd_models.windows import BillingPeriod

_SPELT = {"flatdemandunits": "flatdemandunit", "demandrateunits": "demandrateunit"}
_SPELT |= {"demandreactpwrcharge": "demandreactivepowercharge"}
_PEAKS = {
    "demandrate": "demand",
    "flatdemand": "flat demand",
    "coincidentrate": "coincident demand",
}
_MAY_COST = re.compile("rate|charge|demand|adjust|schedule|structure")
_COSTS_NOTHING = re.compile(".*(comments|attrs|labels|units?)|(min|max)demand|fixedchargeeaaddl")

_Number = Annotated[float, Field(ge=-1e9, le=1e9)]
_Index = Annotated[int, Field(ge=0, le=1000)]
_Share = Annotated[float, Field(ge=0, le=1)]
_TWELVE = Field(min_length=12, max_length=12)
_Schedule = Annotated[list[Annotated[list[_Index], Field(min_length=24, max_length=24)]], _TWELVE]


class _Tier(BaseModel):
    rate: _Number | None = None
    adj: _Number = 0.0
    sell: _Number = 0.0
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
    coincidentratestructure: _Structure = []
    coincidentrateschedule: _Schedule = []
    coincidentrateunit: str = "kW"
    mincharge: _Number = 0.0
    minchargeunits: str = "$/month"
    minmonthlycharge: _Number = 0.0
    annualmincharge: _Number = 0.0
    demandratchetpercentage: Annotated[list[_Share], _TWELVE] = [0.0] * 12
    lookbackpercent: _Share = 0.0
    lookbackrange: Annotated[int, Field(ge=0, le=60)] = 0
    lookbackmonths: Annotated[list[bool], _TWELVE] = [False] * 12
    demandreactivepowercharge: _Number = 0.0
    enddate: datetime | None = None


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
    peaks = [peak for kind in _PEAKS for peak in _peaks(rate, kind)]
    notes = [f"{key} is free text, and is not billed" for key in given if key.endswith("attrs")]
    tiers = list(sheet.energy_tiers(limits, price_at))
    found = sheet.assemble(price_at(0), tiers, peaks, list(_fixed(rate)), [*notes, *_notes(rate)])
    tariff = replace(found.tariff, ratchet=_ratchet(rate), minimums=tuple(_minimums(rate)))
    return replace(found, tariff=tariff, export=_export(rate))


def _export(rate: _Rate) -> Tariff | None:
    if not any(sells := [tiers[0].sell for tiers in rate.energyratestructure]):
        return None
    return sheet.assemble(np.array(sells)[_periods(rate, "energyrate")], (), (), (), ()).tariff


def _notes(rate: _Rate) -> Iterator[str]:
    if rate.enddate and rate.enddate.timestamp():
        yield f"the rate's end date is {rate.enddate:%Y-%m-%d}; a later one may have replaced it"
    if any(tier.sell != tiers[0].sell for tiers in rate.energyratestructure for tier in tiers):
        yield "sell differs between tiers, and all export is paid at the first tier's"
    for key in ("energyratestructure", *(f"{kind}structure" for kind in _PEAKS)):
        tiers = [tier for period in getattr(rate, key) for tier in period]
        if lacking := sum(tier.rate is None for tier in tiers):
            yield (
                f"{key} has no rate for {lacking} of its {len(tiers)} tiers, which is billed as 0;"
                " add the rate if there is one"
            )
    if rate.demandreactivepowercharge:
        yield "the charge for reactive power is left out: it needs a record of kVAR"
    if any(_peaks(rate, "coincidentrate")):
        yield (
            "coincident demand is billed on the load's own peak in each period, which is the most"
            " that it can be: the hour of the utility's peak is not known"
        )
    if _ratchet(rate) and not any(_peaks(rate, "flatdemand")):
        yield "the demand ratchet is left out: there is no flat demand charge for it to raise"
    elif _ratchet(rate):
        yield "the demand ratchet counts only the months that the load or the journal covers"
    if any(_minimums(rate)):
        yield "bills and savings count the minimum charge, but plans do not aim at it"


def _item(text: str) -> dict[str, Any]:
    def present(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        plain = ((key.lower().strip("' "), value) for key, value in pairs)
        return {_SPELT.get(key, key): value for key, value in plain if value not in (None, "", [])}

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
    unknown = (key for key in keys if key not in _Rate.model_fields and _MAY_COST.search(key))
    refused = [f"unknown charges ({key})" for key in unknown if not _COSTS_NOTHING.fullmatch(key)]
    if refused:
        raise InputError(f"not supported: {', '.join(refused)}; remove a key to bill without it")


def _periods(rate: _Rate, kind: str) -> Ints:
    """The period of the structure that applies, on the grid."""
    by_day = [f"{kind.removesuffix('rate')}{days}schedule" for days in ("weekday", "weekend")]
    others = {"flatdemand": ["flatdemandmonths"], "coincidentrate": ["coincidentrateschedule"]}
    keys = others.get(kind, by_day)
    count = len(getattr(rate, f"{kind}structure"))
    if kind == "coincidentrate" and count == 1:  # such rates often have no schedule
        return np.zeros(GRID, int)
    for key in keys:
        if not getattr(rate, key):
            raise InputError(f"{key}: missing; {kind}structure needs it")
        if (last := np.max(getattr(rate, key))) >= count:
            raise InputError(f"{key}: names period {last}, but they go from 0 to {count - 1}")
    if kind == "flatdemand":
        return np.broadcast_to(np.reshape(rate.flatdemandmonths, (12, 1, 1)), GRID)
    weekday, weekend = getattr(rate, keys[0]), getattr(rate, keys[-1])
    return np.stack([weekday] * 5 + [weekend] * 2, axis=1).repeat(60, axis=2)


def _bands(tiers: list[_Tier], key: str) -> list[tuple[float, float]]:
    """Where each tier begins, and its price. The last has no end."""
    lows = [0.0, *(tier.max or 0.0 for tier in tiers[:-1])]
    if any(low >= high for low, high in pairwise(lows)):
        raise InputError(f"{key}: each tier but the last needs a max above the one before")
    return [(low, (tier.rate or 0) + tier.adj) for low, tier in zip(lows, tiers, strict=True)]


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


def _peaks(rate: _Rate, kind: str) -> Iterator[PeakRate]:
    structure, word = getattr(rate, f"{kind}structure"), _PEAKS[kind]
    if not any(tier.rate or tier.adj for period in structure for tier in period):
        return
    unit = getattr(rate, f"{kind}unit")
    if unit.lower() not in ("kw", "kva"):
        raise InputError(f'{kind}structure: demand in "{unit}" is not supported, only kW and kVA')
    minutes = rate.demandwindow or 15
    if minutes < 1 or minutes % 1 or 60 % minutes:
        raise InputError(f"demandwindow: {minutes:g} min is not supported; it must divide an hour")
    periods = _periods(rate, kind)
    for period in np.unique(periods).tolist():
        windows, below = sheet.windows_of(periods == period), 0.0
        for low, price in _bands(structure[period], f"{kind}structure"):
            if step := round(price - below, DIGITS):
                name = sheet.above(f"{word} {period}" if len(structure) > 1 else word, low, unit)
                kva = unit.lower() == "kva"
                peak = PeakRate(name, step, windows, int(minutes) * 60, kva=kva, above=low)
                yield replace(peak, ratcheted=kind == "flatdemand")
            below = price


def _ratchet(rate: _Rate) -> Ratchet | None:
    if share := rate.lookbackpercent:
        counted = rate.lookbackmonths if any(rate.lookbackmonths) else [True] * 12
        return Ratchet((share,) * 12, rate.lookbackrange or 11, tuple(counted))
    shares = tuple(rate.demandratchetpercentage)
    return Ratchet(shares) if any(shares) else None


def _period(rate: _Rate, key: str) -> Literal["day", "month", "year"]:
    per = (units := getattr(rate, key)).rpartition("/")[2].strip().lower()
    if per not in ("day", "month", "year"):
        raise InputError(f'{key}: "{units}" is not supported; use $/day, $/month or $/year')
    return "day" if per == "day" else "year" if per == "year" else "month"


def _fixed(rate: _Rate) -> Iterator[FixedRate]:
    if amount := rate.fixedchargefirstmeter:
        per = _period(rate, "fixedchargeunits")
        period = BillingPeriod("day" if per == "day" else "month")
        yield FixedRate("fixed", amount / 12 if per == "year" else amount, period)
    elif rate.fixedmonthlycharge:
        yield FixedRate("fixed", rate.fixedmonthlycharge)


def _minimums(rate: _Rate) -> Iterator[FixedRate]:
    amounts = {BillingPeriod(): rate.minmonthlycharge, BillingPeriod("year"): rate.annualmincharge}
    if rate.mincharge:
        amounts[BillingPeriod(_period(rate, "minchargeunits"))] = rate.mincharge
    for period, amount in amounts.items():
        if amount:
            yield FixedRate(f"minimum charge for the {period.unit}", amount, period)
