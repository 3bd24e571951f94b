"""From the number in a tag or a column to the quantity that it stands for."""

from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import model_validator

from mpcd.site.fields import KeyProblem, Number, Section, requiring, under
from mpcd_adapters.units import Kind, factor, quantity
from mpcd_models.errors import InputError
from mpcd_models.plant import Amount, Tank

PERCENT = "%"


class Scaled(Section):
    """The quantity, in `unit`, is the value times `scale` plus `offset`."""

    kinds: ClassVar[tuple[Kind, ...]]
    unit: str
    scale: Annotated[Number, requiring(bool, "must not be 0")] = 1.0
    offset: Number = 0.0
    range: tuple[str, str] | None = None
    """What 0% and 100% stand for."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if (self.unit == PERCENT) != bool(self.range):
            ends = ", ".join(f'"{amount} {self._kinds[0].value[0]}"' for amount in (0, 7))
            mend = f"missing; say what 0% and 100% stand for, such as [{ends}]"
            raise KeyProblem("range", 'goes with unit = "%"' if self.range else mend)
        with under("range" if self.range else "unit"):
            _ = self._line
        return self

    @property
    def _kinds(self) -> tuple[Kind, ...]:
        return self.kinds

    @cached_property
    def _line(self) -> tuple[float, float, Kind]:
        """The quantity at a value of 0, its rise for each `unit`, and its kind."""
        if not self.range:
            return 0.0, *factor(self.unit, *self._kinds)
        (zero, kind), (full, other) = (quantity(end, *self._kinds) for end in self.range)
        if kind is not other or full == zero:
            raise InputError("give two different amounts of one kind")
        return zero, (full - zero) / 100, kind

    @property
    def kind(self) -> Kind:
        return self._line[2]

    def decode(self, raw: Amount) -> Amount:
        """The quantity that a raw value stands for, in m, m3, m3/h, kW or kWh."""
        return self._line[0] + (raw * self.scale + self.offset) * self._line[1]

    def in_unit(self, value: float) -> float:
        return (value - self._line[0]) / self._line[1]

    def encode(self, value: float) -> float:
        return (self.in_unit(value) - self.offset) / self.scale

    def volume_m3(self, tank: Tank, decoded: Amount) -> Amount:
        return tank.shape.volume_m3(decoded) if self.kind is Kind.LENGTH else decoded

    def of_volume(self, tank: Tank, volume_m3: float) -> float:
        return tank.shape.level_m(volume_m3) if self.kind is Kind.LENGTH else volume_m3
