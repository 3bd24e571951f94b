"""Units as water utilities write them, converted to the ones used inside."""

import math
import re
import sys
from enum import Enum
from functools import cache
from itertools import product

from mpcd_models.errors import InputError

# Pint would import these if it found them, and Pyomo then all of SciPy: a second on every command.
_HIDDEN = [name for name in ("scipy", "dask") if name not in sys.modules]
sys.modules.update(dict.fromkeys(_HIDDEN))  # type: ignore[arg-type]
try:
    import pint
finally:
    for _name in _HIDDEN:
        del sys.modules[_name]

# Pint's own table loads slowly, and reads "mgd" or "ml" as something that no engineer means.
# Pressures are heads of water.
_DEFINITIONS = """
m = [length] = metre = meter = metres = meters
s = [time] = sec = second = seconds
kW = [power] = kw = KW
cm = m / 100
mm = m / 1000
ft = 0.3048 m = foot = feet
inch = ft / 12 = in = inches
psi = 0.70307 m
kPa = m / 9.80665
bar = 100 kPa
min = 60 s = minute = minutes
h = 60 min = hr = hour = hours
d = 24 h = day = days
m3 = m ** 3
L = m3 / 1000 = l = litre = liter = litres = liters
kL = m3 = kl
ML = 1000 m3 = Ml
ft3 = ft ** 3 = cf
gal = 231 inch ** 3 = gallon = gallons
kgal = 1000 gal
MG = 1e6 gal = Mgal
acre_ft = 43560 ft3 = AF
cmh = m3 / h
lps = L / s = LPS
MLD = ML / d = mld
gpm = gal / min = GPM
MGD = MG / d = mgd
cfs = ft3 / s = CFS
W = kW / 1000
MW = 1000 kW
kWh = kW * h = kwh = KWh
Wh = kWh / 1000
MWh = 1000 kWh
hp = 0.745699872 kW = HP
"""


class Kind(Enum):
    """The unit used inside, then others to suggest."""

    LENGTH = ("m", "cm", "mm", "ft", "in")
    VOLUME = ("m3", "L", "ML", "ft3", "gal", "MG")
    FLOW = ("m3/h", "L/s", "ML/d", "gpm", "MGD", "cfs")
    POWER = ("kW", "W", "MW", "hp")
    ENERGY = ("kWh", "Wh", "MWh")
    DURATION = ("s", "min", "h", "d")


@cache
def _registry() -> "pint.UnitRegistry[float]":
    return pint.UnitRegistry(_DEFINITIONS.splitlines())


@cache
def factor(unit: str, *kinds: Kind) -> tuple[float, Kind]:
    """What to multiply by for the inside unit, and which of `kinds` the unit measures."""
    spelled = re.sub(r"\^3|³", "3", unit.replace(" ", ""))
    if re.fullmatch(r"[A-Za-z_]+3?(/[A-Za-z]+)?", spelled):
        # Historians write "L/S" and "FT". Lower case makes no new unit of "ML" or "MW".
        for word, kind in product((spelled, spelled.lower()), kinds):
            try:
                return float(_registry().convert(1.0, word, kind.value[0])), kind
            except (pint.PintError, ValueError):
                continue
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
