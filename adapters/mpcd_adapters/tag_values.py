"""What a tag holds, and what can be written to one. Apart from `opcua`, which is slow to import."""

import math
from dataclasses import dataclass

Value = float | str


@dataclass(frozen=True)
class Bad:
    """Why a node gave no usable value."""

    reason: str


class Forced(float):
    """A value that somebody has put in place of the measured one: Good_LocalOverride."""


@dataclass(frozen=True)
class Bits:
    """Bits to be written in a word, whose other bits stay as they are."""

    mask: int
    ones: int

    def __or__(self, other: "Bits") -> "Bits":
        return Bits(self.mask | other.mask, self.ones | other.ones)


@dataclass(frozen=True)
class Analog:
    """A value that a gateway may scale to an integer, and so read back a little off."""

    value: float
    tolerance: float
    limits: tuple[float, float] = (-math.inf, math.inf)

    def whole(self) -> int:
        """Rounded, but not out of its limits."""
        nearest, (low, high) = round(self.value), sorted(self.limits)
        return nearest + (nearest < low - 1e-6) - (nearest > high + 1e-6)


Setpoint = Value | Bits | Analog


def shown(value: Value) -> str:
    return f"{value!r:.40}" if isinstance(value, str) else f"{value:.10g}"
