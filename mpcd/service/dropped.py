"""A pump that leaves the site file keeps its last setpoint in the PLC, so that is withdrawn."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from mpcd.control.clock import Clock
from mpcd.service.commands import command
from mpcd.site.opcua import OpcUaSection
from mpcd.site.site import Site
from mpcd.site.tags import Command, CommandTag, CommandTags
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.tag_values import Bad, shown

log = logging.getLogger(__name__)


class DroppedPumps:
    """The journal has a `command_tag` record for each pump that was ever commanded."""

    def __init__(self, site: Site, client: OpcUaClient, journal: Journal, clock: Clock) -> None:
        self._client, self._journal, self._clock = client, journal, clock
        self._section, writes = site.opcua, journal.latest("write")
        started = {r.name for r in writes if r.fields["setting"] or not r.fields["ok"]}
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
        """Before any setpoint is written. Returns why a stop did not arrive, if one did not."""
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
    """Each is named by its node, and by its bit or its code where the node may be shared."""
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
