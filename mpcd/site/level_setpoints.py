"""The section that lets mpcd move a pump's or a stage's start and stop levels, and says how far."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mpcd.site.fields import KeyProblem, LevelOrVolume, Name, Section
from mpcd.site.tanks import TankSection

PUSH = 0.01
"""How far past the level a setpoint is put to make the PLC switch, as a share of the band."""
LEVEL_KEYS = "start_level", "stop_level"
"""The keys of a pump's two setpoint tags, in the order of `Levels`."""


class Levels(NamedTuple):
    """The PLC starts the pump when its tank falls to the first, and stops it at the second."""

    start_m3: float
    stop_m3: float


@dataclass(frozen=True)
class SetpointLimits:
    tank: str
    usual: Levels
    lowest: Levels
    highest: Levels
    push_m3: float
    pumps: tuple[str, ...]
    """The pump that has these setpoints, or those that take turns in a stage such as duty."""

    @property
    def gap_m3(self) -> float:
        """The least distance between the two setpoints, which keeps the pump from short cycles."""
        return min(stop - start for start, stop in (self.usual, self.lowest, self.highest))

    def keeping(self, reserve_m3: float) -> "SetpointLimits":
        """These limits with no start level below a reserve, unless the usual one is below it."""
        start_m3 = min(max(self.lowest.start_m3, reserve_m3), self.usual.start_m3)
        stop_m3 = max(self.lowest.stop_m3, start_m3 + self.gap_m3)
        return replace(self, lowest=Levels(start_m3, stop_m3))

    def can_start(self, volume_m3: float) -> bool:
        return volume_m3 < self.highest.start_m3 - self.push_m3 / 2

    def can_stop(self, volume_m3: float) -> bool:
        return volume_m3 > self.lowest.stop_m3 + self.push_m3 / 2


class LevelSetpointSection(Section):
    tank: str | None = None
    pumps: list[Name] = []
    usual: tuple[LevelOrVolume, LevelOrVolume]
    start: tuple[LevelOrVolume, LevelOrVolume]
    stop: tuple[LevelOrVolume, LevelOrVolume]
    """`start` and `stop` each give the lowest and the highest setpoint that mpcd may write."""

    def build(self, name: str, tank: TankSection, pumps: tuple[str, ...]) -> SetpointLimits:
        usual, start, stop = (
            [tank.volume_m3(key, *mark) for mark in getattr(self, key)]
            for key in ("usual", "start", "stop")
        )
        low_m3, high_m3 = tank.mark_m3("min"), tank.mark_m3("max")
        for key, (first_m3, last_m3), own_m3 in zip(
            ("start", "stop"), (start, stop), usual, strict=True
        ):
            if not low_m3 < first_m3 < last_m3 < high_m3:
                raise KeyProblem(key, f"give the lowest and the highest, inside {name}'s band")
            if not first_m3 <= own_m3 <= last_m3:
                raise KeyProblem("usual", f"its {key} level must lie within the limits of {key}")
        lowest, highest = map(Levels, start, stop)
        limits = SetpointLimits(
            name, Levels(*usual), lowest, highest, PUSH * (high_m3 - low_m3), pumps
        )
        if limits.gap_m3 < 2 * limits.push_m3 - 1e-6:
            mend = f"by at least {2 * PUSH:.0%} of the band, at both limits and as usual"
            raise KeyProblem("stop", f"must be above start, {mend}")
        return limits
