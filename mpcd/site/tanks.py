"""The section that describes a tank."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, model_validator

from mpcd.site.fields import (
    Flow,
    KeyProblem,
    Length,
    LevelOrVolume,
    NonNegative,
    Pause,
    Section,
    Volume,
    requiring,
)
from mpcd.site.when import TimeOfDay, When
from mpcd_adapters.units import Kind
from mpcd_models.plant import Tank, VolumeCurve
from mpcd_models.windows import Window

_NEEDS_SHAPE = "a level needs the tank's diameter or volume_curve; add one, or give a volume"
_MARKS = "min", "max", "initial", "target"
_RISING = requiring(
    lambda points: (
        len(points) > 1 and all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(points))
    ),
    "give two or more rising [level, volume] pairs",
)


class LimitRow(When):
    """Narrows a tank's band in a window, or `at` one time of day."""

    exclusive = (("at", "hours"),)

    at: TimeOfDay | None = None
    min: LevelOrVolume | None = None
    max: LevelOrVolume | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.min is None and self.max is None:
            raise KeyProblem((), "give min, max or both")
        return self

    @property
    def window(self) -> Window:
        minutes = self.hours if self.at is None else (self.at, self.at + 1)
        return Window(self.days, minutes, self.season)


class TankSection(Section):
    exclusive = (("diameter", "volume_curve"), *((f"{m}_level", f"{m}_volume") for m in _MARKS))

    diameter: Annotated[Length, Field(gt=0)] | None = None
    volume_curve: Annotated[list[tuple[Length, Volume]], _RISING] | None = None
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
    flow_weight: NonNegative = 0.0
    min_turnover: NonNegative = 0.0
    _area_share: float = PrivateAttr(1.0)

    def with_area(self, share: float) -> Self:
        """The tank with only a share of its area in service. Its limits keep their levels."""
        tank = self.model_copy()
        tank._area_share = share
        return tank

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for mark in _MARKS:
            if mark in ("min", "max") and getattr(self, self._key(mark)) is None:
                raise KeyProblem(f"{mark}_volume", f"missing; add it, or {mark}_level")
            self.mark_m3(mark)  # which refuses a level in a tank without a shape
        low, high = self.mark_m3("min"), self.mark_m3("max")
        if low >= high:
            raise KeyProblem((self._key("max"),), f"must be above {self._key('min')}")
        if not low <= self.mark_m3("target") <= high:
            raise KeyProblem((self._key("target"),), "must lie between the minimum and the maximum")
        if not 0 <= (self.margin_m3 or 0) < (high - low) / 2:
            raise KeyProblem("margin", "must be from 0 to less than half of the tank's band")
        if self.fire_reserve >= high:
            raise KeyProblem("fire_reserve", "must be less than the tank's maximum")
        if (triggers := self._triggers_m3) and not low <= triggers[0] < triggers[1] <= high:
            raise KeyProblem("level_control", "give start, then a higher stop, inside the band")
        if self.min_turnover >= (most := (high - low) / high):
            mend = f"is a share, such as 0.2 for 20%; this tank's band allows less than {most:.2f}"
            raise KeyProblem("min_turnover", mend)
        for i, (least_m3, most_m3) in enumerate(self.limits_m3):
            if not max(least_m3, low) <= min(most_m3, high):
                raise KeyProblem(("limits", i), "leaves no room inside the tank's band")
        return self

    def _key(self, mark: str) -> str:
        return f"{mark}_volume" if getattr(self, f"{mark}_level") is None else f"{mark}_level"

    @property
    def curve(self) -> VolumeCurve | None:
        if self.volume_curve:
            return VolumeCurve(*zip(*self.volume_curve, strict=True)).scaled(self._area_share)
        if self.diameter:
            return VolumeCurve.cylinder(self.diameter).scaled(self._area_share)
        return None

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
            raise KeyProblem(key, _NEEDS_SHAPE)
        return self.curve.volume_m3(value)

    @property
    def margin_m3(self) -> float | None:
        if self.margin is None:
            return None
        (size, kind), low = self.margin, self.mark_m3("min")
        if kind is Kind.VOLUME or not self.curve:
            return self.volume_m3("margin", size, kind)
        return self.curve.volume_m3(self.curve.level_m(low) + size) - low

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
