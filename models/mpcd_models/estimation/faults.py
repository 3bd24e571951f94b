"""What can be wrong with an instrument, or with the water that it measures."""

from enum import Enum, StrEnum
from typing import NamedTuple


class Instrument(StrEnum):
    LEVEL = "level"
    SECOND_LEVEL = "second level"
    FLOAT = "float switch"
    FLOW = "flow"
    OUTFLOW = "outflow"
    POWER = "power"
    STATUS = "status"


class Fault(Enum):
    """Each value completes a sentence about the instrument."""

    MISSING = "is not good"
    FORCED = "is forced to a value"
    IMPOSSIBLE = "cannot be right"
    DROPOUT = "has dropped to zero"
    STEP = "has jumped"
    STUCK = "is stuck"
    AGAINST_LEVEL = "disagrees with the level"
    AGAINST_OTHER_LEVEL = "disagrees with the other level"
    AGAINST_FLOAT = "disagrees with a float switch"
    AGAINST_METERS = "drifts away from the flow meters"
    AGAINST_STATUS = "disagrees with the pumps' statuses"
    AGAINST_FLOW = "disagrees with the flow"
    # In the rest the instrument is believed, and the plant is at fault.
    NO_FLOW = "says that it runs, but no water comes"
    BURST = "shows far more outflow than usual"
    UNKNOWN_INFLOW = "rises faster than the known inflow can explain"
    EMPTY = "shows an empty tank"
    FULL = "shows a tank that is brim-full"
    ANNOUNCED = "shows a draw that an operator has announced"
    RESHAPED = "stands for another volume than before"


OFFSETS = Fault.STEP, Fault.AGAINST_FLOAT, Fault.AGAINST_METERS
"""A level that is offset moves like a healthy one, so no time of good behaviour can clear it."""


class Doubt(NamedTuple):
    subject: str
    """A tank, zone, station, pump, valve or float switch."""
    instrument: Instrument
    fault: Fault
    since_s: float
    """When it began, which may be well before it was found."""
    offset_m3: float = 0.0
    """By how much a level reads too high, where that is known."""


class Suspect(NamedTuple):
    """A zone's mass balance since `since_s` is no guide to its usual demand."""

    zone: str
    fault: Fault
    since_s: float
