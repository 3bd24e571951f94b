"""Where a tariff's spot prices and carbon, a meter's other power, and the weather come from."""

import re
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, model_validator

from mpcd.site.fields import (
    URL_HOST,
    KeyProblem,
    Node,
    NonNegative,
    Number,
    Positive,
    Seconds,
    lasting,
    matching,
)
from mpcd.site.secret import Secret
from mpcd.site.table_keys import TableKeys
from mpcd_models.errors import InputError

OF_METERS = "other_load", "generation"


class SeriesKey(NamedTuple):
    owner: str
    """A tariff, a meter, or a quantity of the weather."""
    kind: str
    """spot, carbon, weather or one of `OF_METERS`: its key, and its kind in the journal."""

    @property
    def source(self) -> "SeriesKey":
        """The key of the section that it comes from."""
        return WEATHER if self.kind == WEATHER.kind else self

    @property
    def path(self) -> tuple[str, ...]:
        if self.source == WEATHER:
            return "control", self.kind
        return "meters" if self.kind in OF_METERS else "tariffs", self.owner, self.kind

    def __str__(self) -> str:
        return ".".join(self.path)


WEATHER = SeriesKey("", "weather")
"""The one source of all quantities of the weather."""


_URL = matching(
    rf"{URL_HOST}([/?][!-~]*)?", 'write it like "https://host/prices?area=1", with no login in it'
)


def _time_of_day(text: object) -> time | None:
    if text == "live":
        return None
    if not (match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(text))):
        raise InputError(f'cannot read "{text}"; write it like "13:00", or "live"')
    return time(int(match[1]), int(match[2]))


_TimeOfDay = Annotated[time | None, BeforeValidator(_time_of_day)]
_OF_JSON = {"list", "time_field", "value"}
_OF_TABLES = {"column", "published_at", "factor", *_OF_JSON, *TableKeys.model_fields}
_KEYS_OF = {
    "file": _OF_TABLES,
    "url": _OF_TABLES | {"next", "token", "token_header", "token_parameter", "every"},
    "node": {"factor"},
}


class SeriesSection(TableKeys):
    file: Path | None = None
    column: str | None = None
    url: Annotated[str, _URL] | None = None
    list: str = ""
    time_field: str = Field("", alias="time")
    value: str = ""
    next: str | None = None
    token: Secret | None = None
    token_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    token_parameter: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    every: Annotated[Seconds, lasting("1 min", "6 h")] = 900
    node: Node | None = None
    published_at: _TimeOfDay = time(12)
    factor: Positive = 1.0

    @property
    def source(self) -> str | None:
        return next((key for key in _KEYS_OF if getattr(self, key)), None)

    @property
    def scale(self) -> float:
        """The factor from the source's numbers to a price per kWh, to g/kWh or to kW."""
        return self.factor

    @property
    def is_live(self) -> bool:
        """Whether the source gives only the present value, and nothing ahead."""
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
                raise KeyProblem(key, "give one of file, url and node")
            owners = " or ".join(source for source, keys in _KEYS_OF.items() if key in keys)
            raise KeyProblem(key.removesuffix("_field"), f"goes with {owners}; remove it")
        for key in sorted({"token_header", "token_parameter"} & given) if not self.token else ():
            raise KeyProblem("token", f"missing; {key} needs it")
        return self


class _SourcedSection(SeriesSection):
    @model_validator(mode="after")
    def _has_source(self) -> Self:
        if not self.source:
            raise KeyProblem((), "give one of file, url and node")
        return self


class SpotSection(_SourcedSection):
    per: Literal["MWh", "kWh"]

    @property
    def scale(self) -> float:
        return self.factor / (1000 if self.per == "MWh" else 1)


class LoadSection(_SourcedSection):
    """Other load, or generation."""

    published_at: _TimeOfDay = None


FROM_THE_METER = LoadSection.model_construct()
"""Other load that has no source, but is what a meter's tag shows beyond the pumps."""


class WeatherSection(SeriesSection):
    published_at: _TimeOfDay = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        if not isinstance(data, str | Path):
            return data
        return {"url" if re.match("https?://", str(data)) else "file": data}

    @model_validator(mode="after")
    def _from_file_or_url(self) -> Self:
        for key in sorted({"node", "factor", "published_at"} & self.model_fields_set):
            raise KeyProblem(key, "does not apply to the weather; remove it")
        if not self.source:
            raise KeyProblem((), "give one of file and url")
        return self


class CarbonSection(SeriesSection):
    intensity: Annotated[Number, Field(ge=0, le=5000)]
    """In g/kWh. Where there is a source, this stands in while it has given nothing."""
    price: NonNegative = 0.0
    """The cost of a tonne of CO2."""
