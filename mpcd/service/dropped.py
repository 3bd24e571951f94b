"""A pump that leaves the site file keeps its last setpoint in the PLC, so that is withdrawn."""

import logging
from dataclasses import replace

from mpcd.control.clock import Clock
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.opcua.client import Bad, OpcUaClient, OpcUaError

log = logging.getLogger(__name__)


class DroppedPumps:
    """The journal has a `command_tag` record, named by its node, for each pump ever commanded."""

    def __init__(self, site: Site, client: OpcUaClient, journal: Journal, clock: Clock) -> None:
        self._client, self._journal, self._clock = client, journal, clock
        tags, writes = site.opcua, journal.latest("write")
        started = {r.name for r in writes if r.fields["setting"] or not r.fields["ok"]}
        self._due = [
            record
            for record in journal.latest("command_tag")
            if record.name not in tags.nodes().values()
            and record.fields["pump"] in started
            and record.fields["endpoint"] in tags.endpoints.values()
        ]
        self._present = [
            Record(clock.now(), "command_tag", tag.node, fields)
            for pump, link in tags.pumps.items()
            if (tag := link.command)
            for fields in [{"pump": pump, "off": tag.off, "endpoint": tags.endpoint}]
        ]
        self._noted_day = -1

    async def stop(self) -> str | None:
        """Before any setpoint is written. Returns why a stop did not arrive, if one did not."""
        now = self._clock.now()
        while self._due:
            record = self._due[-1]
            if reason := await self._withdraw(record.name, record.fields["off"]):
                pump = record.fields["pump"]
                return f"{pump} has left the site file, and {record.name} cannot stop it: {reason}"
            self._journal.add(
                [Record(now, "command_tag", record.name, record.fields | {"pump": ""})]
            )
            self._due.pop()
        # Daily, so that trimming the journal never removes the last.
        if self._noted_day != now.toordinal():
            self._noted_day = now.toordinal()
            self._journal.add([replace(record, time=now) for record in self._present])
        return None

    async def _withdraw(self, node: str, off: float) -> str | None:
        try:
            value = (await self._client.read([node]))[node]
            if value in (off, Bad("BadNodeIdUnknown")):
                return None
            log.warning("stopping the pump at %s, which has left the site file", node)
            failed = await self._client.write({node: off})
        except OpcUaError as error:
            return str(error)
        return failed[node].reason if failed else None
