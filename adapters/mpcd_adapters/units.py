"""Units as water utilities write them, converted to the ones used inside."""

import math
import re
from enum import Enum
from functools import cache
from itertools import product

from mpcd_models.errors import InputError


class Kind(Enum):
    """The unit used inside, then others to suggest."""

    LENGTH = ("m", "cm", "mm", "ft", "in")
    VOLUME = ("m3", "L", "ML", "ft3", "gal", "MG")
    FLOW = ("m3/h", "L/s", "ML/d", "gpm", "MGD", "cfs")
    POWER = ("kW", "W", "MW", "hp")
    ENERGY = ("kWh", "Wh", "MWh")
    DURATION = ("s", "min", "h", "d")


_FOOT_M, _GALLON_M3 = 0.3048, 0.003785411784
_SIZES: dict[Kind, dict[str, float]] = {
    # Each spelling of a unit, with its size in the inside unit. Pressures are heads of water.
    Kind.LENGTH: {"m metre meter": 1, "cm": 0.01, "mm": 0.001, "ft foot feet": _FOOT_M}
    | {"in inch inches": 0.0254, "psi": 0.70307, "kPa": 1 / 9.80665, "bar": 100 / 9.80665},
    Kind.VOLUME: {"m3 kL kl": 1, "L l litre liter": 0.001, "ML Ml": 1000, "ft3 cf": _FOOT_M**3}
    | {"gal gallon": _GALLON_M3, "kgal": 1e3 * _GALLON_M3, "MG Mgal": 1e6 * _GALLON_M3}
    | {"acre_ft AF": 43560 * _FOOT_M**3},
    Kind.FLOW: {"cmh": 1, "lps": 3.6, "MLD mld": 1000 / 24, "cfs": 3600 * _FOOT_M**3}
    | {"gpm": 60 * _GALLON_M3, "MGD mgd": 1e6 * _GALLON_M3 / 24},
    Kind.POWER: {"kW kw": 1, "W": 0.001, "MW": 1000, "hp": 0.745699872},
    Kind.ENERGY: {"kWh kwh": 1, "Wh": 0.001, "MWh": 1000},
    Kind.DURATION: {"s sec second": 1, "min minute": 60, "h hr hour": 3600, "d day": 86400},
}
_HOURLY = {Kind.FLOW: Kind.VOLUME, Kind.POWER: Kind.ENERGY}


def _size(unit: str, kind: Kind) -> float:
    """NaN if the unit is not of that kind. A name may be in the plural, but "cfs" is a flow."""
    amount, _, duration = unit.partition("/")
    if duration and kind in _HOURLY:
        return _size(amount, _HOURLY[kind]) * 3600 / _size(duration, Kind.DURATION)
    spellings = {unit, re.sub(r"(?<=..)(?<!cf)s$", "", unit)}
    return next((n for names, n in _SIZES[kind].items() if spellings & {*names.split()}), math.nan)


@cache
def factor(unit: str, *kinds: Kind) -> tuple[float, Kind]:
    """What to multiply by for the inside unit, and which of `kinds` the unit measures."""
    spelled = re.sub(r"\^3|³", "3", unit.replace(" ", ""))
    # Historians write "L/S" and "FT". Lower case makes no new unit of "ML" or "MW".
    for word, kind in product((spelled, spelled.lower()), kinds):
        if not math.isnan(size := _size(word, kind)):
            return float(size), kind
    names = " or ".join(kind.name.lower() for kind in kinds)
    known = ", ".join(unit for kind in kinds for unit in kind.value)
    raise InputError(f'"{unit}" is not a unit of {names}; use one of {known}')


def quantity(text: object, *kinds: Kind) -> tuple[float, Kind]:
    """Read text such as "215 m3/h"."""
    pattern = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*?)\s*"
    match = re.fullmatch(pattern, text) if isinstance(text, str) else None
    if not match or not math.isfinite(float(match[1])):
        number = text if re.fullmatch(r"[\d.]+", str(text)) else 12.5
        raise InputError(
            f'{text!r} is not a number with a unit; write it like "{number} {kinds[0].value[0]}"'
        )
    scale, kind = factor(match[2], *kinds)
    return float(match[1]) * scale, kind
