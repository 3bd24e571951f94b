"""The section that says which column of the site's records holds what."""

from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from mpcd.site.fields import KeyProblem, LevelOrVolume, Name, Positive, Seconds, Section
from mpcd.site.scaling import Scaled
from mpcd.site.table_keys import TableKeys
from mpcd_adapters.tables.numbers import SWITCH_WORDS
from mpcd_adapters.units import Kind
from mpcd_models.errors import InputError
from mpcd_models.profile import HOUR_S

PARTS = "tanks", "pumps", "valves", "flows", "power", "suction", "delivery"
WITNESSES = "second_levels", "floats", "outflows"
"""Parts that serve only to check the levels."""
_FIRST_WORD_CODE = 1e12


class Column(Scaled):
    column: str


class TankColumn(Column):
    kinds = (Kind.LENGTH, Kind.VOLUME)


class FlowColumn(Column):
    kinds = (Kind.FLOW,)


class PowerColumn(Column):
    kinds = (Kind.POWER,)


class HeadColumn(Column):
    kinds = (Kind.LENGTH,)


def _code(value: object) -> object:
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, str) or not value.strip():
        raise InputError('must be a number or a word, such as 2 or "Running"')
    return float(value) if value.strip().removeprefix("-").isdecimal() else value.strip()


Code = Annotated[float | str, BeforeValidator(_code)]


class StatusColumn(Section):
    """A column of states. If only `on` or `off` is given, any other value is the opposite."""

    shorthand = "column"
    exclusive = (("full", "on"), ("full", "off"))

    column: str
    on: Code | None = None
    off: Code | None = None
    full: Positive | None = None
    """For a speed: the value at the speed of the pump's curve, such as 100 (%) or 50 (Hz)."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on is not None and self.on == self.off:
            raise KeyProblem("on", "must differ from off")
        return self


class FloatColumn(StatusColumn):
    """A float switch, which is on while the water stands above `at`."""

    tank: str
    at: LevelOrVolume


class HistorianSection(Section):
    """A column's name is the value of `tag` in `measurement`; with no `tag`, a field of
    `measurement`; with neither, a measurement."""

    needs = {"tag": ("measurement",)}

    database: Name | None = None
    measurement: Name | None = None
    tag: Name | None = None
    field: Name = "value"


class TelemetrySection(TableKeys):
    """Flows, power and heads are by station or by pump."""

    tag_column: str | None = None
    value_column: str | None = None
    quality_column: str | None = None
    max_gap: Seconds = 2 * HOUR_S
    influxdb: HistorianSection | None = None
    tanks: dict[str, TankColumn] = {}
    second_levels: dict[str, TankColumn] = {}
    floats: dict[Name, FloatColumn] = {}
    flows: dict[str, FlowColumn] = {}
    outflows: dict[str, FlowColumn] = {}
    power: dict[str, PowerColumn] = {}
    suction: dict[str, HeadColumn] = {}
    delivery: dict[str, HeadColumn] = {}
    pumps: dict[str, StatusColumn] = {}
    valves: dict[str, StatusColumn] = {}

    @property
    def entries(self) -> list[tuple[str, str, Column | StatusColumn]]:
        """Each mapped column, after its part of the section and the name of what it measures."""
        parts = (*PARTS, *WITNESSES)
        return [(part, *entry) for part in parts for entry in getattr(self, part).items()]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column.column for _, _, column in self.entries))

    @property
    def words(self) -> dict[str, float]:
        """The number that each word reads as. The site's own get codes: they may be on or off."""
        statuses = [*self.pumps.values(), *self.valves.values(), *self.floats.values()]
        own = sorted({v.casefold() for s in statuses for v in (s.on, s.off) if isinstance(v, str)})
        return {word: _FIRST_WORD_CODE + i for i, word in enumerate(own)} | SWITCH_WORDS
