"""The section that describes a tank."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from mpcd.site.fields import (
    Flow,
    KeyProblem,
    Length,
    Number,
    Pause,
    Section,
    Volume,
)
from mpcd.site.when import TimeOfDay, When
from mpcd_adapters.units import Kind, quantity
from mpcd_models.plant import Tank, VolumeCurve
from mpcd_models.windows import Window

LevelOrVolume = Annotated[
    tuple[float, Kind], BeforeValidator(lambda text: quantity(text, Kind.VOLUME, Kind.LENGTH))
]
_NEEDS_SHAPE = "a level needs the tank's diameter or volume_curve; add one, or give a volume"


class LimitRow(When):
    """Narrows a tank's band in a window, or `at` one time of day."""

    at: TimeOfDay | None = None
    min: LevelOrVolume | None = None
    max: LevelOrVolume | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.min is None and self.max is None:
            raise KeyProblem((), "give min, max or both")
        if self.at is not None and "hours" in self.model_fields_set:
            raise KeyProblem(("at",), "give this or hours, not both")
        return self

    @property
    def window(self) -> Window:
        minutes = self.hours if self.at is None else (self.at, self.at + 1)
        return Window(self.days, minutes, self.season)


class TankSection(Section):
    diameter: Length | None = None
    volume_curve: list[tuple[Length, Volume]] | None = None
    min_volume: Volume | None = None
    min_level: Length | None = None
    max_volume: Volume | None = None
    max_level: Length | None = None
    initial_volume: Volume | None = None
    initial_level: Length | None = None
    target_volume: Volume | None = None
    target_level: Length | None = None
    margin: LevelOrVolume | None = None
    level_control: tuple[LevelOrVolume, LevelOrVolume] | None = None
    typical_demand: Flow | None = None
    supply_for: Pause | None = None
    fire_reserve: Volume = 0.0
    limits: list[LimitRow] = []
    flow_weight: Annotated[Number, Field(ge=0)] = 0.0
    min_turnover: Annotated[Number, Field(ge=0)] = 0.0
    _area_share: float = PrivateAttr(1.0)

    def with_area(self, share: float) -> Self:
        """While a cell is out. Its volumes in the file then stand for the same levels as before."""
        tank = self.model_copy()
        tank._area_share = share
        return tank

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_shape()
        for mark in ("min", "max", "initial", "target"):
            level, volume = getattr(self, f"{mark}_level"), getattr(self, f"{mark}_volume")
            if level is not None and volume is not None:
                raise KeyProblem((f"{mark}_level",), f"give this or {mark}_volume, not both")
            if level is not None and not self.curve:
                raise KeyProblem((f"{mark}_level",), _NEEDS_SHAPE)
            if level is None and volume is None and mark in ("min", "max"):
                raise KeyProblem((f"{mark}_volume",), f"missing; add it, or {mark}_level")
        low, high = self.mark_m3("min"), self.mark_m3("max")
        if low >= high:
            raise KeyProblem((self._key("max"),), f"must be above {self._key('min')}")
        if not low <= self.mark_m3("target") <= high:
            raise KeyProblem((self._key("target"),), "must lie between the minimum and the maximum")
        if not 0 <= (self.margin_m3 or 0) < (high - low) / 2:
            raise KeyProblem(("margin",), "must be from 0 to less than half of the tank's band")
        if not 0 <= self.fire_reserve < high:
            raise KeyProblem(("fire_reserve",), "must be from 0 to less than the tank's maximum")
        if (triggers := self._triggers_m3) and not low <= triggers[0] < triggers[1] <= high:
            raise KeyProblem(("level_control",), "give start, then a higher stop, inside the band")
        if self.min_turnover >= (most := (high - low) / high):
            mend = f"is a share, such as 0.2 for 20%; this tank's band allows less than {most:.2f}"
            raise KeyProblem(("min_turnover",), mend)
        for i, (least_m3, most_m3) in enumerate(self.limits_m3):
            if not max(least_m3, low) <= min(most_m3, high):
                raise KeyProblem(("limits", i), "leaves no room inside the tank's band")
        return self

    def _check_shape(self) -> None:
        if self.diameter is not None and self.volume_curve is not None:
            raise KeyProblem(("diameter",), "give this or volume_curve, not both")
        if self.diameter is not None and self.diameter <= 0:
            raise KeyProblem(("diameter",), "must be more than 0")
        if (points := self.volume_curve) is not None:
            rising = all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(points))
            if len(points) < 2 or not rising:
                raise KeyProblem(("volume_curve",), "give two or more rising [level, volume] pairs")

    def _key(self, mark: str) -> str:
        return f"{mark}_volume" if getattr(self, f"{mark}_level") is None else f"{mark}_level"

    @property
    def curve(self) -> VolumeCurve | None:
        if self.volume_curve:
            return VolumeCurve(*zip(*self.volume_curve, strict=True)).scaled(self._area_share)
        return (
            VolumeCurve.cylinder(self.diameter).scaled(self._area_share) if self.diameter else None
        )

    def mark_m3(self, mark: str) -> float:
        """The "min", "max", "initial" or "target" volume; the last two default to mid-band."""
        key = self._key(mark)
        if (value := getattr(self, key)) is None:
            return (self.mark_m3("min") + self.mark_m3("max")) / 2
        return self.volume_m3(key, value, Kind.LENGTH if key.endswith("level") else Kind.VOLUME)

    def volume_m3(self, key: str, value: float, kind: Kind) -> float:
        if kind is Kind.VOLUME:
            return value * self._area_share
        if not self.curve:
            raise KeyProblem((key,), _NEEDS_SHAPE)
        return self.curve.volume_m3(value)

    @property
    def margin_m3(self) -> float | None:
        if self.margin is None:
            return None
        (size, kind), low = self.margin, self.mark_m3("min")
        bottom = (
            self.curve.level_m(low)
            if self.curve and kind is Kind.LENGTH
            else low / self._area_share
        )
        return self.volume_m3("margin", bottom + size, kind) - low

    @property
    def _triggers_m3(self) -> tuple[float, float] | None:
        if self.level_control is None:
            return None
        start, stop = (self.volume_m3("level_control", *mark) for mark in self.level_control)
        return start, stop

    @property
    def limits_m3(self) -> list[tuple[float, float]]:
        return [
            (
                self.volume_m3("limits", *row.min) if row.min else -math.inf,
                self.volume_m3("limits", *row.max) if row.max else math.inf,
            )
            for row in self.limits
        ]

    def build(self, name: str) -> Tank:
        band_m3 = self.mark_m3("min"), self.mark_m3("max")
        levers = self.flow_weight, self.min_turnover
        return Tank(
            name, *band_m3, self.curve, self._triggers_m3, *levers, self.typical_demand == 0
        )
