"""A pump that leaves the site file keeps mpcd's levels in the PLC, so the usual ones go back."""

import json
import logging
from dataclasses import dataclass, replace

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.service.commands import send
from mpcd.site.level_setpoints import LEVEL_KEYS
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.tag_values import Analog, Bad

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _LevelTag:
    """As `LevelOwnership` journals it, in the tag's own numbers."""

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
    def __init__(
        self, site: Site, client: OpcUaClient, journal: Journal, clock: Clock, alarms: Alarms
    ) -> None:
        self._site, self._client, self._journal = site, client, journal
        self._clock, self._alarms = clock, alarms
        moved = (r for r in journal.latest("level_setpoints") if not r.fields["restored"])
        self._due = [record for record in moved if self._is_dropped(record)]

    def _is_dropped(self, record: Record) -> bool:
        """Also a pump that has stayed, but with other tags."""
        keys = (self._site.file.level_key(record.name, use) for use in LEVEL_KEYS)
        nodes = [tag.node for key in keys if (tag := self._site.level_setpoint_tags.get(key))]
        return not nodes or [tag.node for tag in _tags(record)] not in ([], nodes)

    async def restore(self) -> None:
        """In any mode, and again at each sample while a level of mpcd's is left."""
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
        tags = _tags(record)
        if not tags:
            return "their tags are not on record; put the pump back into the file until they return"
        if (endpoint := record.fields["endpoint"]) not in self._site.opcua.endpoints.values():
            return f"they are at {endpoint}; put the pump back into the file until they return"
        try:
            read = await self._client.read([tag.node for tag in tags])
        except OpcUaError as error:
            return str(error)
        if all(raw == Bad("BadNodeIdUnknown") for raw in read.values()):
            # A server that is still starting says so too, so it must know the site's levels.
            return await self._why_unsure()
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

    async def _why_unsure(self) -> str | None:
        """None if the server is up and whole, so that tags which it lacks have been deleted."""
        try:
            read = await self._client.read([tag.node for tag in self._site.opcua.tanks.values()])
        except OpcUaError as error:
            return str(error)
        return "its tags are not good" if any(isinstance(v, Bad) for v in read.values()) else None


def _tags(record: Record) -> list[_LevelTag]:
    return [_LevelTag(**tag) for tag in json.loads(record.fields.get("tags", "[]"))]
