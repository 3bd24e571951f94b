"""The section that says where SCADA is and which tag holds what."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Self

from pydantic import model_validator

from mpcd.site.connection import ConnectionSection
from mpcd.site.fields import KeyProblem, Name
from mpcd.site.tags import (
    CONDITIONS,
    WRITTEN,
    CommandTag,
    FloatTag,
    FlowSetpointTag,
    FlowTag,
    PowerTag,
    PumpTags,
    SpeedTag,
    StageTags,
    SwitchTag,
    Tag,
    TankTag,
    ValveTags,
)
from mpcd_models.estimation.faults import Instrument

INSTRUMENTS = {
    "tanks": Instrument.LEVEL,
    "second_levels": Instrument.SECOND_LEVEL,
    "floats": Instrument.FLOAT,
    "flows": Instrument.FLOW,
    "outflows": Instrument.OUTFLOW,
    "power": Instrument.POWER,
}


class OpcUaSection(ConnectionSection):
    enable: SwitchTag | None = None
    heartbeat: Tag | None = None
    remote: SwitchTag | None = None
    tanks: dict[str, TankTag] = {}
    second_levels: dict[str, TankTag] = {}
    floats: dict[Name, FloatTag] = {}
    flows: dict[str, FlowTag] = {}
    """Flow meters, like power meters, are given by station or for each of its pumps."""
    outflows: dict[str, FlowTag] = {}
    power: dict[str, PowerTag] = {}
    meters: dict[str, PowerTag] = {}
    """What an electricity meter imports; export is negative."""
    flow_setpoints: dict[str, FlowSetpointTag] = {}
    pumps: dict[str, PumpTags] = {}
    valves: dict[str, ValveTags] = {}
    stages: dict[str, StageTags] = {}

    @model_validator(mode="after")
    def _one_use_each(self) -> Self:
        """A copied line must not send one pump's command to another, or into a measurement."""
        tags, users = self.by_key(), dict[str, list[str]]()
        for key, tag in tags.items():
            users.setdefault(tag.node, []).append(key)
        for node, keys in users.items():
            for first, second in combinations(keys, 2):
                if not _may_share(first, tags[first], second, tags[second]):
                    raise KeyProblem(second, f'"{node}" is also {first}; give each its own tag')
        return self

    def by_key(self) -> dict[str, Tag]:
        """Every tag, by its key in this section."""
        tags = {key: getattr(self, key) for key in ("enable", "heartbeat", "remote")}
        for part in (*INSTRUMENTS, "meters", "flow_setpoints"):
            tags |= {f"{part}.{name}": tag for name, tag in getattr(self, part).items()}
        for name, link in self.links.items():
            own = dict(sorted(link, key=lambda field: field[0] != "status"))
            if (speed := own.get("speed")) and speed.actual:
                own["speed.actual"] = Tag(node=speed.actual)
            tags |= {f"{self.key_of(name)}.{key}": tag for key, tag in own.items()}
        for name, stage in self.stages.items():
            tags |= {f"stages.{name}.{key}": tag for key, tag in stage}
        return {key: tag for key, tag in tags.items() if tag}

    def key_of(self, link: str) -> str:
        return f"{'pumps' if link in self.pumps else 'valves'}.{link}"

    def nodes(self) -> dict[str, str]:
        return {key: tag.node for key, tag in self.by_key().items()}

    @property
    def links(self) -> dict[str, ValveTags]:
        return {**self.pumps, **self.valves}

    @property
    def speeds(self) -> dict[str, SpeedTag]:
        return {name: pump.speed for name, pump in self.pumps.items() if pump.speed}

    def instruments(self) -> Iterator[tuple[Instrument, str, str]]:
        """Each instrument's kind, the name of what it measures, and its key in this section."""
        for part, instrument in INSTRUMENTS.items():
            named: Mapping[str, Tag] = getattr(self, part)
            yield from ((instrument, name, f"{part}.{name}") for name in named)
        for name in self.links:
            yield Instrument.STATUS, name, f"{self.key_of(name)}.status"


TAG_KEYS = OpcUaSection.model_fields.keys() - ConnectionSection.model_fields.keys()


def is_written(key: str) -> bool:
    """Whether the daemon may write the tag that has this key."""
    part = key.partition(".")[0]
    of_link = part in ("pumps", "valves") and key.rpartition(".")[2] in WRITTEN
    return of_link or part in ("heartbeat", "flow_setpoints", "stages")


def _may_share(key: str, tag: Tag, other_key: str, other: Tag) -> bool:
    """Whether two keys may name one node without either being misread or overwritten."""
    bits = [getattr(each, "bit", None) for each in (tag, other)]
    if None not in bits and bits[0] != bits[1]:
        return True
    if isinstance(tag, CommandTag) and isinstance(other, CommandTag):
        # One command word may take a code for each start and stop.
        codes = [
            {each.on[0], each.off[0]} if own.endswith(".command") else {each.on[0]}
            for own, each in ((key, tag), (other_key, other))
        ]
        return tag.self_clearing and other.self_clearing and not codes[0] & codes[1]
    (link, _, use), (other_link, _, other_use) = key.rpartition("."), other_key.rpartition(".")
    if not all(each.startswith(("pumps.", "valves.")) for each in (link, other_link)):
        return False
    if link != other_link:
        return use == other_use in CONDITIONS  # one switch or relay may serve a whole station
    reads_back = other_use == "command" and not getattr(other, "self_clearing", False)
    one_word = {use, other_use} <= {"status", *CONDITIONS} and tag.model_dump(
        include={"bit", "on"}
    ) != other.model_dump(include={"bit", "on"})
    return (use == "status" and reads_back) or one_word
