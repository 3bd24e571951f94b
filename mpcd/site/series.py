"""Where a tariff's spot prices and carbon intensity come from."""

import re
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mpcd.site.fields import KeyProblem, Number, Seconds
from mpcd.site.secret import Secret
from mpcd.site.table_keys import TableKeys
from mpcd.site.tags import Node
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S


class SeriesKey(NamedTuple):
    tariff: str
    kind: str
    """spot or carbon: its key in the tariff, and its kind of record in the journal."""

    def __str__(self) -> str:
        return f"tariffs.{self.tariff}.{self.kind}"


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://(?:[\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?([/?][!-~]*)?", text):
        raise InputError('write it like "https://host/prices?area=1", with no login in it')
    return text


def _time_of_day(text: object) -> time | None:
    if text == "live":
        return None
    if not (match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(text))):
        raise InputError(f'cannot read "{text}"; write it like "13:00", or "live"')
    return time(int(match[1]), int(match[2]))


_OF_TABLES = {"column", "published_at", "factor", *TableKeys.model_fields}
_KEYS_OF = {
    "file": _OF_TABLES,
    "url": _OF_TABLES
    | {"list", "time_field", "value", "next", "token", "token_header", "token_parameter", "every"},
    "node": {"factor"},
}


class SeriesSection(TableKeys):
    file: Path | None = None
    column: str | None = None
    url: Annotated[str, AfterValidator(_url)] | None = None
    list: str = ""
    time_field: str = Field("time", alias="time")
    value: str = "value"
    next: str | None = None
    token: Secret | None = None
    token_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    token_parameter: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    every: Seconds = 900
    node: Node | None = None
    published_at: Annotated[time | None, BeforeValidator(_time_of_day)] = time(12)
    factor: Annotated[Number, Field(gt=0)] = 1.0

    @property
    def source(self) -> str | None:
        return next((key for key in _KEYS_OF if getattr(self, key)), None)

    @property
    def scale(self) -> float:
        """From the source's numbers to a price per kWh, or to g/kWh."""
        return self.factor

    @property
    def is_live(self) -> bool:
        """It tells the present value only."""
        return bool(self.node) or self.published_at is None

    def due_until_s(self, now: datetime, zone: ZoneInfo) -> int:
        """The midnight up to which a day-ahead source has published by `now`."""
        assert self.published_at is not None
        local = now.astimezone(zone)
        day = local.date() + timedelta(days=1 + (local.time() >= self.published_at))
        return int(datetime.combine(day, time(), zone).timestamp())

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = self.model_fields_set & SeriesSection.model_fields.keys()
        for key in sorted(given - _KEYS_OF.get(self.source or "", set()) - {self.source}):
            if key in _KEYS_OF:
                raise KeyProblem((key,), "give one of file, url and node")
            owners = " or ".join(source for source, keys in _KEYS_OF.items() if key in keys)
            raise KeyProblem((key.removesuffix("_field"),), f"goes with {owners}; remove it")
        for key in sorted({"token_header", "token_parameter"} & given) if not self.token else ():
            raise KeyProblem(("token",), f"missing; {key} needs it")
        if not 60 <= self.every <= DAY_S / 4:
            raise KeyProblem(("every",), 'must be from "1 min" to "6 h"')
        return self


class SpotSection(SeriesSection):
    per: Literal["MWh", "kWh"]

    @property
    def scale(self) -> float:
        return self.factor / (1000 if self.per == "MWh" else 1)

    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if not self.source:
            raise KeyProblem((), "give one of file, url and node")
        return self


class CarbonSection(SeriesSection):
    intensity: Annotated[Number, Field(ge=0, le=5000)]
    """In g/kWh. Beside a source, it is the last fallback."""
    price: Annotated[Number, Field(ge=0)] = 0.0
    """Per tonne."""
