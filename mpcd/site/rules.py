"""The sections for meters, and for rules that hold between two dates."""

from datetime import date, datetime, time
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mpcd.site.fields import Count, KeyProblem, Name, Number, Pause, Power, Section, Volume
from mpcd.site.series import LoadSection
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S

PowerFactor = Annotated[Number, Field(ge=0.3, le=1)]


class SwitchingKeys(Section):
    """The limits on switching, for a station with tables or a pump of a model."""

    min_run: Pause | None = None
    min_rest: Pause | None = None
    max_starts: Count | None = None
    max_changes: Annotated[Count, Field(ge=1, le=48)] | None = None
    min_hold: Pause = 0

    @property
    def change_limits(self) -> tuple[tuple[int, int], ...]:
        """Each limit is a number of seconds, and the most changes within any such time."""
        limits = (DAY_S, self.max_changes or 0), (round(self.min_hold), 1)
        return tuple(limit for limit in limits if all(limit))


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


class Dated(Section):
    """A rule that holds between two times. A time without an offset is on the site's clock."""

    begins: LocalTime = Field(alias="from")
    until: LocalTime

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        zone = self.begins.tzinfo or self.until.tzinfo
        begins, until = (
            end.replace(tzinfo=end.tzinfo or zone) for end in (self.begins, self.until)
        )
        if until <= begins:
            raise KeyProblem("until", "must be later than from")
        return self


class MaintenanceRow(Dated):
    pumps: list[str] = Field(min_length=1)


class DemandResponseRow(Dated):
    name: Name = "demand response"
    max_power: Power
    stations: list[str] = []
    """The stations that share the cap; by default, all."""
