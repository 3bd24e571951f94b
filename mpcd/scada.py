"""The plant as seen through its OPC UA tags."""

import logging
from collections.abc import Mapping
from datetime import datetime

from mpcd.readings import PlantError, Reading
from mpcd.site.site import Site
from mpcd_adapters.opcua.client import Bad, OpcUaClient, OpcUaError
from mpcd_adapters.units import Kind
from mpcd_models.schedule import running

log = logging.getLogger(__name__)


class Scada:
    def __init__(self, site: Site) -> None:
        self._plant, self._tags = site.plant, site.opcua
        self.client = OpcUaClient(self._tags.endpoint)
        self._bad: dict[str, Bad] = {}

    async def read(self, now: datetime) -> Reading:
        tags = self._tags
        statuses = {name: pump.status for name, pump in tags.pumps.items()}
        nodes = [tag.node for part in (tags.tanks, tags.flows, statuses) for tag in part.values()]
        try:
            values = await self.client.read(nodes)
        except OpcUaError as error:
            raise PlantError(str(error)) from None
        self._log_changes({node: value for node, value in values.items() if isinstance(value, Bad)})
        return self.decode(now, values)

    def decode(self, now: datetime, values: Mapping[str, float | Bad]) -> Reading:
        """A station without a flow meter gets the flow of its state."""
        tags, reading = self._tags, Reading(now)
        good = {node: value for node, value in values.items() if not isinstance(value, Bad)}
        for tank in self._plant.tanks:
            if (tag := tags.tanks[tank.name]).node in good:
                value = tag.decode(good[tag.node])
                curve = tank.curve if tag.kind is Kind.LENGTH else None
                reading.volume_m3[tank.name] = curve.volume_m3(value) if curve else value
        for name, pump in tags.pumps.items():
            if pump.status.node in good:
                reading.settings[name] = pump.status.decode(good[pump.status.node])
        on = running(reading.settings)
        for station in self._plant.stations:
            meter = tags.flows.get(station.name)
            if meter and meter.node in good:
                reading.flow_m3h[station.name] = meter.decode(good[meter.node])
            elif reading.settings.keys() >= set(station.pumps) and station.allows(on):
                reading.flow_m3h[station.name] = station.state_of(on).flow_m3h
        return reading

    def _log_changes(self, bad: dict[str, Bad]) -> None:
        for node, why in bad.items() - self._bad.items():
            log.warning("tag %s: %s", node, why.reason)
        for node in self._bad.keys() - bad.keys():
            log.info("tag %s is good again", node)
        self._bad = bad

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        commands = {n: tag for n in settings if (tag := self._tags.pumps[n].command)}
        values = {tag.node: tag.encode(settings[name]) for name, tag in commands.items()}
        try:
            failed = await self.client.write(values)
        except OpcUaError as error:
            return dict.fromkeys(settings, str(error))
        return {
            name: failed[tag.node].reason for name, tag in commands.items() if tag.node in failed
        }
