"""The units in which a site wants to see its results. Files and JSON keep m, m3 and m3/h."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, model_validator

from mpcd.site.fields import Section
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError

_SYSTEMS = {"metric": {}, "us": {"level": "ft", "volume": "MG", "flow": "gpm", "pressure": "psi"}}
_AMOUNT = re.compile(r"(?<![\w.])(-?\d[\d,]*(?:\.\d+)?) (m3/h|m3|m)\b(?!/)")
_QUANTITIES = {"m": "level", "m3": "volume", "m3/h": "flow"}


def _of(kind: Kind) -> AfterValidator:
    return AfterValidator(lambda unit: factor(unit, kind) and unit)


class Units(Section):
    level: Annotated[str, _of(Kind.LENGTH)] = "m"
    volume: Annotated[str, _of(Kind.VOLUME)] = "m3"
    flow: Annotated[str, _of(Kind.FLOW)] = "m3/h"
    pressure: Annotated[str, _of(Kind.LENGTH)] = "m"

    @model_validator(mode="before")
    @classmethod
    def _of_system(cls, data: Any) -> Any:
        if isinstance(data, str) and data.lower() not in _SYSTEMS:
            raise InputError('must be "metric", "US", or a table such as { volume = "ML" }')
        return _SYSTEMS[data.lower()] if isinstance(data, str) else data

    def per(self, quantity: str) -> float:
        """The factor from m, m3 or m3/h to the site's unit for a quantity."""
        return 1 / factor(getattr(self, quantity), *Kind)[0]

    def figure(self, quantity: str, amount: float) -> str:
        """An amount in the site's unit, to about a centimetre, a m3 or a m3/h."""
        per, resolution = self.per(quantity), 0.01 if quantity in ("level", "pressure") else 1
        digits = sum(per * resolution < limit for limit in (0.5, 0.05, 0.005, 0.0005))
        return f"{amount * per:z,.{digits}f}"

    def restated(self, text: str) -> str:
        """A sentence with its amounts in m, m3 and m3/h converted to the site's units."""

        def shown(match: re.Match[str]) -> str:
            quantity = _QUANTITIES[match[2]]
            quantity = "pressure" if quantity == "level" and "pressure" in text else quantity
            if (unit := getattr(self, quantity)) == match[2]:
                return match[0]
            return f"{self.figure(quantity, float(match[1].replace(',', '')))} {unit}"

        return _AMOUNT.sub(shown, text)
