"""The section that says where SCADA is and which tag holds what."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from mpcd.site.connection import ConnectionSection
from mpcd.site.fields import KeyProblem, Name, Number, Section
from mpcd.site.plant import LevelOrVolume
from mpcd_adapters.units import Kind, factor
from mpcd_models.errors import InputError
from mpcd_models.estimation.faults import Instrument
from mpcd_models.plant import Amount, Tank


def _node(text: str) -> str:
    from mpcd_adapters.opcua.nodes import parse_node  # slow to import, and many sites have no tags

    parse_node(text)
    return text


Node = Annotated[str, AfterValidator(_node)]


class Scaled(Section):
    """The quantity, in `unit`, is the tag's value times `scale` plus `offset`."""

    kinds: ClassVar[tuple[Kind, ...]]
    unit: str
    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            factor(self.unit, *self.kinds)
        except InputError as error:
            raise KeyProblem(("unit",), str(error)) from None
        if self.scale == 0:
            raise KeyProblem(("scale",), "must not be 0")
        return self

    @property
    def kind(self) -> Kind:
        return factor(self.unit, *self.kinds)[1]

    def decode(self, raw: Amount) -> Amount:
        """In m, m3, m3/h or kW."""
        return (raw * self.scale + self.offset) * factor(self.unit, *self.kinds)[0]

    def encode(self, value: float) -> float:
        return (value / factor(self.unit, *self.kinds)[0] - self.offset) / self.scale

    def volume_m3(self, tank: Tank, decoded: Amount) -> Amount:
        return tank.shape.volume_m3(decoded) if self.kind is Kind.LENGTH else decoded


class _Measurement(Scaled):
    node: Node


class TankTag(_Measurement):
    kinds = (Kind.LENGTH, Kind.VOLUME)


class FlowTag(_Measurement):
    kinds = (Kind.FLOW,)


class PowerTag(_Measurement):
    kinds = (Kind.POWER,)


class SwitchTag(Section):
    """Unless `on` is given, any value other than `off` means running."""

    node: Node
    on: Number = 1.0
    off: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_node(cls, data: Any) -> Any:
        return {"node": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.on == self.off:
            raise KeyProblem(("on",), "must differ from off")
        return self

    def decode(self, raw: float) -> float:
        return float(raw == self.on if "on" in self.model_fields_set else raw != self.off)

    def encode(self, setting: float) -> float:
        return self.on if setting else self.off


class FloatTag(SwitchTag):
    """It is on while the water stands above `at`."""

    tank: str
    at: LevelOrVolume


class SpeedTag(Section):
    """`full` is the tag's value at the speed of the pump's curve, such as 100 (%) or 50 (Hz)."""

    node: Node
    full: Annotated[Number, Field(gt=0)]


IN_MANUAL = "is in manual"
CONDITIONS = {
    "auto": (False, IN_MANUAL),
    "tripped": (True, "is tripped"),
    "locked_out": (True, "is locked out"),
}


class ValveTags(Section):
    status: SwitchTag
    command: SwitchTag | None = None
    advice: SwitchTag | None = None
    auto: SwitchTag | None = None
    tripped: SwitchTag | None = None
    locked_out: SwitchTag | None = None

    def conditions(self) -> list[tuple[SwitchTag, bool, str]]:
        """Each tag that can rule out commands, the value at which it does, and the words for it."""
        tags = ((getattr(self, key), *meaning) for key, meaning in CONDITIONS.items())
        return [(tag, when, words) for tag, when, words in tags if tag]


class PumpTags(ValveTags):
    speed: SpeedTag | None = None


InstrumentTag = TankTag | FlowTag | PowerTag | SwitchTag


class OpcUaSection(ConnectionSection):
    enable: SwitchTag | None = None
    heartbeat: Node | None = None
    remote: SwitchTag | None = None
    tanks: dict[str, TankTag] = {}
    second_levels: dict[str, TankTag] = {}
    floats: dict[Name, FloatTag] = {}
    flows: dict[str, FlowTag] = {}
    outflows: dict[str, FlowTag] = {}
    power: dict[str, PowerTag] = {}
    pumps: dict[str, PumpTags] = {}
    valves: dict[str, ValveTags] = {}

    @model_validator(mode="after")
    def _one_use_each(self) -> Self:
        """A copied line must not send one pump's command to another, or into a measurement."""
        users: dict[str, str] = {}
        for key, node in self.nodes().items():
            other = users.setdefault(node, key)
            # One switch or relay may serve a whole station.
            shared = other.rpartition(".")[2] == key.rpartition(".")[2] in CONDITIONS
            reads_back = other == key.removesuffix("command") + "status"
            if other != key and not shared and not reads_back:
                raise KeyProblem((key,), f'"{node}" is also {other}; give each its own tag')
        return self

    def nodes(self) -> dict[str, str]:
        """Every node, by its key in this section."""
        nodes = {"enable": self.enable.node} if self.enable else {}
        nodes |= {"heartbeat": self.heartbeat} if self.heartbeat else {}
        nodes |= {"remote": self.remote.node} if self.remote else {}
        for part in ("tanks", "second_levels", "floats", "flows", "outflows", "power"):
            nodes |= {f"{part}.{name}": tag.node for name, tag in getattr(self, part).items()}
        for part, links in (("pumps", self.pumps), ("valves", self.valves)):
            for name, link in links.items():
                nodes |= {f"{part}.{name}.{key}": tag.node for key, tag in link if tag}
        return nodes

    @property
    def links(self) -> dict[str, ValveTags]:
        return {**self.pumps, **self.valves}

    @property
    def speeds(self) -> dict[str, SpeedTag]:
        return {name: pump.speed for name, pump in self.pumps.items() if pump.speed}

    def instruments(self) -> Iterator[tuple[Instrument, str, InstrumentTag]]:
        parts: dict[Instrument, Mapping[str, InstrumentTag]] = {
            Instrument.LEVEL: self.tanks,
            Instrument.SECOND_LEVEL: self.second_levels,
            Instrument.FLOAT: self.floats,
            Instrument.FLOW: self.flows,
            Instrument.OUTFLOW: self.outflows,
            Instrument.POWER: self.power,
            Instrument.STATUS: {name: link.status for name, link in self.links.items()},
        }
        return ((i, name, tag) for i, part in parts.items() for name, tag in part.items())

    def input_nodes(self) -> list[str]:
        switches = [self.enable, self.remote]
        switches += [tag for link in self.links.values() for tag, *_ in link.conditions()]
        nodes = [tag.node for *_, tag in self.instruments()]
        nodes += [tag.node for tag in self.speeds.values()]
        return list(dict.fromkeys([*nodes, *(tag.node for tag in switches if tag)]))

    def setpoint_nodes(self) -> list[str]:
        """Every node that the daemon may write."""
        commands = [t.node for k in self.links.values() for t in (k.command, k.advice) if t]
        speeds = [speed.node for speed in self.speeds.values()]
        return [*commands, *speeds, *filter(None, [self.heartbeat])]
