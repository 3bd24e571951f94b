"""Undoing what mpcd has left in the PLC for a pump that is no longer in the site file."""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.control.dispatch import maybe_started
from mpcd.readings import level_tags
from mpcd.service.commands import command, send
from mpcd.site.opcua import OpcUaSection
from mpcd.site.site import Site
from mpcd.site.tags import Command, CommandTag, CommandTags
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.tag_values import Analog, Bad, shown

log = logging.getLogger(__name__)


class DroppedPumps:
    """Stops such pumps. The journal has a `command_tag` record for each pump ever commanded."""

    def __init__(self, site: Site, client: OpcUaClient, journal: Journal, clock: Clock) -> None:
        self._client, self._journal, self._clock = client, journal, clock
        self._section, started = site.opcua, maybe_started(journal)
        self._present = list(_records(site.opcua, clock.now()))
        self._due = [
            record
            for record in journal.latest("command_tag")
            if record.fields["pump"] in started
            and record.fields["endpoint"] in site.opcua.endpoints.values()
            and not self._in_use(record)
        ]
        self._noted_day = -1

    def _in_use(self, record: Record) -> bool:
        """Whether the site file still uses the recorded tag, for any purpose."""
        stop = _stop(_tags(record))
        if any(record.name == present.name for present in self._present):
            return True
        others = (tag for tag in self._section.by_key().values() if tag.node == stop.tag.node)
        return any(
            (None in (bits := (stop.tag.bit, getattr(tag, "bit", None))) or bits[0] == bits[1])
            and not (stop.tag.self_clearing and getattr(tag, "self_clearing", False))
            for tag in others
        )

    async def stop(self) -> str | None:
        """Call it before any setpoint is written. Returns why a stop did not arrive."""
        now = self._clock.now()
        while self._due:
            record = self._due[-1]
            if reason := await self._withdraw(_tags(record)):
                pump = record.fields["pump"]
                return f"{pump} has left the site file, and {record.name} cannot stop it: {reason}"
            self._journal.add([replace(record, time=now, fields=record.fields | {"pump": ""})])
            self._due.pop()
        # Daily, so that trimming the journal never removes the last.
        if self._noted_day != now.toordinal():
            self._noted_day = now.toordinal()
            self._journal.add([replace(record, time=now) for record in self._present])
        return None

    async def _withdraw(self, tags: CommandTags) -> str | None:
        stop = _stop(tags)
        try:
            raw = (await self._client.read([stop.tag.node]))[stop.tag.node]
        except OpcUaError as error:
            return str(error)
        if raw == Bad("BadNodeIdUnknown") or (not isinstance(raw, Bad) and stop.shows_in(raw)):
            return None
        log.warning("stopping the pump at %s, which has left the site file", stop.tag.node)
        return (await command(self._client, {"": tags}, {"": 0.0}, self._section.pulse)).get("")


def _stop(tags: CommandTags) -> Command:
    stop = tags.command_for(0)
    assert stop
    return stop


def _records(section: OpcUaSection, now: datetime) -> Iterator[Record]:
    """A record of each pump's stop, named by its node and, if that is shared, its bit or code."""
    for pump, link in section.pumps.items():
        if stop := link.command_for(0):
            name = stop.tag.node
            if stop.tag.bit is not None:
                name += f" bit {stop.tag.bit}"
            elif stop.tag.self_clearing and isinstance(stop.value, str | float):
                name += f" = {shown(stop.value)}"
            tags = link.model_dump_json(include=set(CommandTags.model_fields), exclude_unset=True)
            fields = {"pump": pump, "tags": tags, "endpoint": section.endpoint}
            yield Record(now, "command_tag", name, fields)


def _tags(record: Record) -> CommandTags:
    if "tags" in record.fields:
        return CommandTags.model_validate_json(record.fields["tags"])
    off = record.fields["off"]  # as the first release wrote it
    return CommandTags(command=CommandTag(node=record.name, on=(off + 1,), off=(off,)))


@dataclass(frozen=True)
class _RecordedLevel:
    """A start or stop level as `LevelOwnership` journals it, in its tag's own numbers."""

    node: str
    usual: float
    tolerance: float
    written: list[float]

    def is_usual(self, value: float) -> bool:
        return abs(value - self.usual) <= self.tolerance

    def is_own(self, value: float) -> bool:
        written = any(abs(value - own) <= self.tolerance for own in self.written)
        return written and not self.is_usual(value)


class DroppedLevels:
    """Gives such pumps their usual start and stop levels back."""

    def __init__(
        self, site: Site, client: OpcUaClient, journal: Journal, clock: Clock, alarms: Alarms
    ) -> None:
        self._site, self._client, self._journal = site, client, journal
        self._clock, self._alarms = clock, alarms
        moved = (r for r in journal.latest("level_setpoints") if not r.fields["restored"])
        self._due = [record for record in moved if self._is_dropped(record)]

    def _is_dropped(self, record: Record) -> bool:
        """Whether the pump has left the site file, or has other tags now."""
        stayed = record.name in self._site.file.setpoint_limits
        nodes = [tag.node for tag in level_tags(self._site, record.name).values()] if stayed else []
        return not nodes or [tag.node for tag in _level_tags(record)] not in ([], nodes)

    async def restore(self) -> None:
        """Call it in any mode, and at each sample, since a write may have to be tried again."""
        if not self._due:
            return
        faults = {record.name: await self._restore(record) for record in self._due}
        for record in (record for record in self._due if not faults[record.name]):
            if record.name not in self._site.file.setpoint_limits:
                fields = record.fields | {"restored": True}
                self._journal.add([replace(record, time=self._clock.now(), fields=fields)])
        self._due = [record for record in self._due if faults[record.name]]
        text = "has left the site file with levels that mpcd set: "
        texts = {pump: text + fault for pump, fault in faults.items() if fault}
        self._alarms.set("level_setpoints", texts, part="dropped")

    async def _restore(self, record: Record) -> str | None:
        """Returns why a level is still mpcd's, if one is."""
        tags = _level_tags(record)
        if not tags:
            return "their tags are not on record; put the pump back into the file until they return"
        if (endpoint := record.fields["endpoint"]) not in self._site.opcua.endpoints.values():
            return f"they are at {endpoint}; put the pump back into the file until they return"
        try:
            read = await self._client.read([tag.node for tag in tags])
            if all(raw == Bad("BadNodeIdUnknown") for raw in read.values()):
                # The tags have been deleted, unless the server is starting and lacks others too.
                tanks = await self._client.read([t.node for t in self._site.opcua.tanks.values()])
                if not any(isinstance(raw, Bad) for raw in tanks.values()):
                    return None
        except OpcUaError as error:
            return str(error)
        values = {node: raw for node, raw in read.items() if isinstance(raw, float)}
        if len(values) < len(tags):
            return "its tags are not good"
        own = [tag for tag in tags if tag.is_own(values[tag.node])]
        if own and any(tag not in own and not tag.is_usual(values[tag.node]) for tag in tags):
            return f"someone else has set the other, so set {own[0].node} by hand"
        # The level that moves away from the other goes first, so that the pair stays sound.
        middle = sum(tag.usual for tag in tags) / len(tags)
        own.sort(key=lambda tag: (values[tag.node] - tag.usual) * (tag.usual - middle))
        for tag in own:
            log.warning("restoring %s, whose pump has left the site file", tag.node)
            usual = Analog(tag.usual, tag.tolerance)
            if failed := await send(self._client, [(tag.node, tag.node, usual)]):
                return f"{tag.node}: {failed[tag.node]}"
        return None


def _level_tags(record: Record) -> list[_RecordedLevel]:
    return [_RecordedLevel(**tag) for tag in json.loads(record.fields.get("tags", "[]"))]
