"""The forms that an OPC UA tag may take: what its values mean, and what is written to it."""

from contextlib import suppress
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from mpcd.site.fields import Count, KeyProblem, LevelOrVolume, Node, Number, Positive, Section
from mpcd.site.scaling import Scaled
from mpcd_adapters.tag_values import Bad, Bits, Value, shown
from mpcd_adapters.units import Kind
from mpcd_models.errors import InputError


class Tag(Section):
    shorthand = "node"

    node: Node

    def meaning(self, raw: Value) -> float | Bad:
        return Bad(f"holds {shown(raw)}, not a number") if isinstance(raw, str) else float(raw)


class MeasuredTag(Tag, Scaled):
    def meaning(self, raw: Value) -> float | Bad:
        return super().meaning(raw) if isinstance(raw, str) else self.decode(float(raw))


class TankTag(MeasuredTag):
    kinds = (Kind.LENGTH, Kind.VOLUME)


class FlowSetpointTag(MeasuredTag):
    kinds = (Kind.FLOW,)


class MeterTag(MeasuredTag):
    """A flow or power meter. Its `kinds` are the rate, and what a totaliser of that rate counts."""

    totaliser: StrictBool = False

    @property
    def _kinds(self) -> tuple[Kind, ...]:
        return (self.kinds[self.totaliser],)


class FlowTag(MeterTag):
    kinds = (Kind.FLOW, Kind.VOLUME)


class PowerTag(MeterTag):
    kinds = (Kind.POWER, Kind.ENERGY)


def _codes(given: object) -> tuple[Value, ...]:
    codes: Any = given if isinstance(given, list | tuple) else [given]
    if not codes or not all(isinstance(c, str | int | float) and c == c for c in codes):
        raise InputError('must be a number, a word or a list of them, such as [2, 3] or "RUN"')
    return tuple(code if isinstance(code, str) else float(code) for code in codes)


Codes = Annotated[tuple[Value, ...], BeforeValidator(_codes)]


def _plain(code: Value) -> Value:
    """A code for comparing: case and padding do not count, and "2" is 2."""
    with suppress(ValueError):
        return float(code)
    return str(code).strip().casefold()


class SwitchTag(Tag):
    """A tag with two states. If only `on` or `off` is given, any other value is the opposite."""

    bit: Annotated[Count, Field(le=31)] | None = None
    on: Codes = (1.0,)
    off: Codes = (0.0,)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if set(map(_plain, self.on)) & set(map(_plain, self.off)):
            raise KeyProblem("on", "must differ from off")
        if self.bit is not None and {*self.on, *self.off} != {0, 1}:
            raise KeyProblem("bit", "is 0 or 1; to invert it, give on = 0 and off = 1")
        return self

    @property
    def codes(self) -> tuple[Value, ...]:
        return *self.off, *self.on

    @property
    def _otherwise(self) -> float | None:
        given = self.model_fields_set & {"on", "off"}
        return float("off" in given) if len(given) == 1 else None

    def meaning(self, raw: Value) -> float | Bad:
        code = _plain(raw)
        if self.bit is not None:
            if isinstance(code, str) or not code.is_integer():
                return Bad(f"holds {shown(raw)}, which has no bits")
            code = int(code) >> self.bit & 1
        for setting, codes in ((1.0, self.on), (0.0, self.off)):
            if code in map(_plain, codes):
                return setting
        unexpected = Bad(f"holds {shown(raw)}, which is neither on nor off")
        return unexpected if self._otherwise is None else self._otherwise

    def encode(self, setting: float) -> Value | Bits:
        code = (self.on if setting else self.off)[0]
        return code if self.bit is None else Bits(1 << self.bit, int(code) << self.bit)


class StatusTag(SwitchTag):
    fault: Codes = ()
    """Values that mean stopped by a trip."""

    @model_validator(mode="after")
    def _faults_apart(self) -> Self:
        if self.fault and self.bit is not None:
            raise KeyProblem("fault", "goes with a whole word; give the fault bit as tripped")
        if any(map(self.is_fault, (*self.on, *self.off))):
            raise KeyProblem("fault", "must differ from on and off")
        return self

    @property
    def codes(self) -> tuple[Value, ...]:
        return *super().codes, *self.fault

    def is_fault(self, raw: Value) -> bool:
        return _plain(raw) in map(_plain, self.fault)

    def meaning(self, raw: Value) -> float | Bad:
        return 0.0 if self.is_fault(raw) else super().meaning(raw)


class TripTag(SwitchTag):
    @property
    def _otherwise(self) -> float | None:
        """A bare tag may hold a fault code."""
        return super()._otherwise if self.model_fields_set & {"on", "off"} else 1.0


class FloatTag(SwitchTag):
    """A float switch, which is on while the water stands above `at`."""

    tank: str
    at: LevelOrVolume


class CommandTag(SwitchTag):
    self_clearing: StrictBool = False
    """The PLC takes the command, and clears the tag."""


class Command(NamedTuple):
    """What to write for a start or a stop."""

    tag: CommandTag
    value: Value | Bits
    at_rest: Value | Bits | None = None
    """For a pulse or a self-clearing command: what the tag returns to."""

    def shows_in(self, raw: Value) -> bool:
        if isinstance(self.value, Bits):
            return not isinstance(raw, str) and int(raw) & self.value.mask == self.value.ones
        return _plain(raw) == _plain(self.value)


class SpeedTag(Tag):
    """`full` is the tag's value at full speed, such as 100 (%), 50 (Hz) or 27648."""

    full: Positive
    actual: Node | None = None
    """The speed that the drive reports, on the same scale."""


class LevelSetpointTag(Tag):
    """A start or stop level. Without a unit, it is scaled like its tank's level."""

    unit: str | None = None
    scale: Number | None = None
    offset: Number | None = None
    range: tuple[str, str] | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.unit:
            self._own_tag()
        elif self.model_fields_set != {"node"}:
            raise KeyProblem("unit", "missing; without it, the tag is scaled like its level")
        return self

    def _own_tag(self) -> TankTag:
        return TankTag.parsed(self.model_dump(exclude_none=True))

    def like(self, level: TankTag) -> TankTag:
        return self._own_tag() if self.unit else level.model_copy(update={"node": self.node})


IN_MANUAL, TRIPPED = "is in manual", "is tripped"
CONDITIONS = {
    "auto": (False, IN_MANUAL),
    "tripped": (True, TRIPPED),
    "locked_out": (True, "is locked out"),
}
WRITTEN = ("command", "start", "stop", "advice", "speed", "start_level", "stop_level")


class CommandTags(Section):
    """Either a `command`, or a pulse for each of `start` and `stop`."""

    command: CommandTag | None = None
    start: CommandTag | None = None
    stop: CommandTag | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.command and (self.start or self.stop):
            raise KeyProblem("command", "give this, or start and stop, not both")
        if bool(self.start) != bool(self.stop):
            raise KeyProblem("stop" if self.start else "start", "missing; a pulse needs both")
        word = self.command if self.command and self.command.self_clearing else None
        if word and {0, ""} & {word.on[0], word.off[0]}:
            mend = "returns to 0, so give other values for on and off; or use start and stop"
            raise KeyProblem("command", mend)
        return self

    def command_for(self, setting: float) -> Command | None:
        if tag := self.command:
            value = tag.encode(setting)
            cleared = "" if isinstance(value, str) else 0.0
            return Command(tag, value, cleared if tag.self_clearing else None)
        tag = self.start if setting else self.stop
        return Command(tag, tag.encode(1), tag.encode(0)) if tag else None


class ValveTags(CommandTags):
    status: StatusTag
    advice: SwitchTag | None = None
    auto: SwitchTag | None = None
    tripped: TripTag | None = None
    locked_out: TripTag | None = None

    def conditions(self) -> list[tuple[SwitchTag, bool, str]]:
        """Each tag that can rule out commands, the value at which it does, and the words for it."""
        tags = ((getattr(self, key), *meaning) for key, meaning in CONDITIONS.items())
        return [(tag, when, words) for tag, when, words in tags if tag]


class StageTags(Section):
    """The levels of a duty or an assist, which the PLC gives to its pumps in turn."""

    start_level: LevelSetpointTag
    stop_level: LevelSetpointTag


class PumpTags(ValveTags):
    speed: SpeedTag | None = None
    start_level: LevelSetpointTag | None = None
    stop_level: LevelSetpointTag | None = None
