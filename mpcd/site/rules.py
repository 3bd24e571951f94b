"""The sections for meters, and for rules that hold between two dates."""

from datetime import date, datetime, time
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, model_validator

from mpcd.site.fields import Count, KeyProblem, Name, Number, Power, Section, Volume
from mpcd.site.series import LoadSection
from mpcd_models.errors import InputError

PowerFactor = Annotated[Number, Field(ge=0.3, le=1)]
Starts = Count


class MeterSection(Section):
    stations: list[str] = Field(min_length=1)
    tariff: str | None = None
    power_factor: PowerFactor | None = None
    max_power: Power | None = None
    other_load: LoadSection | None = None
    generation: LoadSection | None = None


def _moment(value: Any) -> datetime:
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f'cannot read "{value}"; write it like 2026-03-01T06:00:00') from None


LocalTime = Annotated[datetime, BeforeValidator(_moment)]


class DrawnSection(Section):
    """What a source's own meter has counted in the licence's year."""

    until: LocalTime
    volume: Volume


class _Dated(Section):
    """Times without an offset are the site's."""

    begins: LocalTime = Field(alias="from")
    until: LocalTime

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.until.replace(tzinfo=None) <= self.begins.replace(tzinfo=None):
            raise KeyProblem(("until",), "must be later than from")
        return self

    def seconds(self, zone: ZoneInfo, start: datetime, duration_s: int) -> tuple[int, int] | None:
        """The part that lies within the span, if any."""
        ends = (t.replace(tzinfo=t.tzinfo or zone) for t in (self.begins, self.until))
        ends_s = (int(end.timestamp() - start.timestamp()) for end in ends)
        from_s, until_s = (min(max(end_s, 0), duration_s) for end_s in ends_s)
        return (from_s, until_s) if from_s < until_s else None


class MaintenanceRow(_Dated):
    pumps: list[str] = Field(min_length=1)


class DemandResponseRow(_Dated):
    name: Name = "demand response"
    max_power: Power
    stations: list[str] = []
    """By default all of them."""
