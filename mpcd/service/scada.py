"""The plant as seen through its OPC UA tags."""

import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from datetime import datetime

from mpcd.readings import LevelMoves, PlantError, Reading, level_tags
from mpcd.service.commands import NOT_TAKEN, command, send
from mpcd.service.decoding import Decoder, Values
from mpcd.site.level_setpoints import Levels
from mpcd.site.site import Site
from mpcd_adapters.opcua.client import OpcUaClient, OpcUaError
from mpcd_adapters.tag_values import Analog, Bad, Setpoint
from mpcd_models.schedule import running

log = logging.getLogger(__name__)

READ_BACK_SHARE = 0.005
"""The share of its full value by which an analogue setpoint may differ when read back."""


class Scada:
    def __init__(
        self,
        site: Site,
        client: OpcUaClient,
        prepare: Callable[[], Awaitable[str | None]] | None = None,
        elapsed_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """`prepare` is called before any setpoints, and forbids them by returning a reason."""
        self._site, self._tags, self._decoder = site, site.opcua, Decoder(site, elapsed_s)
        self.client, self._prepare = client, prepare
        self._bad: dict[str, Bad] = {}
        self._shown: dict[str, float] = {}
        self._sent: dict[str, float] = {}
        """The settings that have been written since the last hand-back."""
        self._beating = False
        stops = {name: link.command_for(0) for name, link in self._tags.links.items()}
        self._momentary = {k for k, stop in stops.items() if stop and stop.at_rest is not None}

    async def _values(self, nodes: list[str], max_age_s: float = 0) -> Values:
        try:
            return await self.client.read(nodes, max_age_s)
        except OpcUaError as error:
            raise PlantError(str(error)) from None

    async def read(self, now: datetime) -> Reading:
        values = await self._values(self._decoder.nodes, self._site.control.sample)
        meanings, reading = self._decoder.meanings(values), self._decoder.reading(now, values)
        self._log_changes({key: m for key, m in meanings.items() if isinstance(m, Bad)})
        self._shown = reading.settings
        return reading

    def _log_changes(self, bad: dict[str, Bad]) -> None:
        for key, why in bad.items() - self._bad.items():
            log.warning("tag %s (%s): %s", self._tags.nodes()[key], key, why.reason)
        for key in self._bad.keys() - bad.keys():
            log.info("tag %s (%s) is good again", self._tags.nodes()[key], key)
        self._bad = bad

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """A pump is started only once its speed or its station's flow has arrived."""
        if self._prepare and (reason := await self._prepare()):
            return dict.fromkeys(settings, reason)
        failed = await send(self.client, self._drives(settings))
        due = {k: s for k, s in settings.items() if k not in failed and not self._needless(k, s)}
        failed |= await self._command(due)
        self._sent |= {name: setting for name, setting in settings.items() if name not in failed}
        return failed

    def _needless(self, link: str, setting: float) -> bool:
        """A pulse is an event in the operators' log, so it is not repeated with each plan."""
        known = [bool(own[link]) for own in (self._sent, self._shown) if link in own]
        return link in self._momentary and known == [bool(setting)] * 2

    async def _command(self, settings: Mapping[str, float]) -> dict[str, str]:
        failed = await command(self.client, self._tags.links, settings, self._tags.pulse)
        # Until the heartbeat runs, the PLC may ignore commands. They are repeated then.
        return {name: why for name, why in failed.items() if self._beating or why != NOT_TAKEN}

    def _drives(self, settings: Mapping[str, float]) -> Iterator[tuple[str, str, Setpoint]]:
        for pump, speed in self._tags.speeds.items():
            if settings.get(pump):
                setpoint = Analog(speed.full * settings[pump], READ_BACK_SHARE * speed.full)
                yield pump, speed.node, setpoint
        after = self._shown | self._sent | dict(settings)
        for station in self._site.plant.stations:
            if tag := self._tags.flow_setpoints.get(station.name):
                flow_m3h = station.at(after).state_of(running(after)).flow_m3h
                span = abs(tag.encode(station.capacity_m3h) - tag.encode(0))
                for pump in settings.keys() & station.pumps if flow_m3h else ():
                    yield pump, tag.node, Analog(tag.encode(flow_m3h), READ_BACK_SHARE * span)

    async def read_levels(self) -> dict[str, Levels]:
        nodes = [tag.node for tag in self._site.level_setpoint_tags.values()]
        return self._decoder.level_setpoints(await self._values(nodes))

    async def write_levels(self, moves: LevelMoves) -> dict[str, str]:
        writes = []
        for pump, levels in moves.items():
            limits = self._site.file.setpoint_limits[pump]
            for i, tag in level_tags(self._site, pump).items():
                if (volume_m3 := levels[i]) is not None:
                    span = abs(tag.raw(tag.tank.max_m3) - tag.raw(tag.tank.min_m3))
                    allowed = tag.raw(limits.lowest[i]), tag.raw(limits.highest[i])
                    setpoint = Analog(tag.raw(volume_m3), READ_BACK_SHARE * span, allowed)
                    writes.append((pump, tag.node, setpoint))
        return await send(self.client, writes)

    async def advise(self, settings: Mapping[str, float]) -> dict[str, str]:
        tags = {name: self._tags.links[name].advice for name in settings}
        writes = ((name, tag.node, tag.encode(settings[name])) for name, tag in tags.items() if tag)
        return await send(self.client, writes)

    async def beat(self, count: int) -> str | None:
        """A PLC may have ignored a pulse that came before the first beat, so that is repeated."""
        if not (tag := self._tags.heartbeat):
            return None
        first, self._beating = not self._beating, bool(count)
        self._sent = self._sent if count else {}
        failed = await send(self.client, [("", tag.node, float(count))])
        if first and not failed:
            pulsed = {name: s for name, s in self._sent.items() if name in self._momentary}
            ignored = {name: s for name, s in pulsed.items() if not self._needless(name, s)}
            for on in (False, True):
                batch = {name: setting for name, setting in ignored.items() if bool(setting) == on}
                failed = failed or await self._command(batch)
        return "; ".join(f"{name}: {why}" if name else why for name, why in failed.items()) or None
