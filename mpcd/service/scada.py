"""The plant as seen through its OPC UA tags."""

import logging
from collections.abc import Mapping
from datetime import datetime

from mpcd.readings import PlantError, Reading
from mpcd.site.site import Site
from mpcd_adapters.feeds import LARGEST
from mpcd_adapters.opcua.client import Bad, OpcUaClient, OpcUaError
from mpcd_adapters.units import Kind
from mpcd_models.schedule import running

log = logging.getLogger(__name__)


class Scada:
    def __init__(self, site: Site, client: OpcUaClient) -> None:
        self._plant, self._tags = site.plant, site.opcua
        self._tabled = not site.network
        self._prices = {key: part.node for key, part in site.series.items() if part.node}
        self.client = client
        self._bad: dict[str, Bad] = {}

    async def read(self, now: datetime) -> Reading:
        nodes = list(dict.fromkeys([*self._tags.input_nodes(), *self._prices.values()]))
        try:
            values = await self.client.read(nodes)
        except OpcUaError as error:
            raise PlantError(str(error)) from None
        self._log_changes({node: value for node, value in values.items() if isinstance(value, Bad)})
        return self.decode(now, values)

    def decode(self, now: datetime, values: Mapping[str, float | Bad]) -> Reading:
        good = {node: value for node, value in values.items() if not isinstance(value, Bad)}
        enable, settings = self._tags.enable, self._settings(good)
        return Reading(
            now,
            self._volumes_m3(good),
            self._flows_m3h(good, settings),
            settings,
            bool(enable and enable.node in good and enable.decode(good[enable.node])),
            self._unavailable(good),
            {key: _price(node, values[node]) for key, node in self._prices.items()},
        )

    def _volumes_m3(self, good: Mapping[str, float]) -> dict[str, float]:
        volume_m3 = {}
        for tank in self._plant.tanks:
            if (tag := self._tags.tanks[tank.name]).node in good:
                value = tag.decode(good[tag.node])
                curve = tank.curve if tag.kind is Kind.LENGTH else None
                volume_m3[tank.name] = curve.volume_m3(value) if curve else value
        return volume_m3

    def _settings(self, good: Mapping[str, float]) -> dict[str, float]:
        settings = {
            name: link.status.decode(good[link.status.node])
            for name, link in self._tags.links.items()
            if link.status.node in good
        }
        for name, speed in self._tags.speeds.items():
            if settings.get(name) and good.get(speed.node, 0) > 0:
                settings[name] = good[speed.node] / speed.full
        return settings

    def _flows_m3h(
        self, good: Mapping[str, float], settings: Mapping[str, float]
    ) -> dict[str, float]:
        """A station without a flow meter gets the flow of its state."""
        flow_m3h, on = {}, running(settings)
        for station in self._plant.stations:
            meter = self._tags.flows.get(station.name)
            if meter and meter.node in good:
                flow_m3h[station.name] = meter.decode(good[meter.node])
            elif self._tabled and settings.keys() >= set(station.pumps) and station.allows(on):
                flow_m3h[station.name] = station.state_of(on).flow_m3h
        return flow_m3h

    def _unavailable(self, good: Mapping[str, float]) -> dict[str, str]:
        reasons: dict[str, str] = {}
        for name, link in self._tags.links.items():
            for switch, when, words in link.conditions():
                if switch.node not in good:
                    reasons.setdefault(name, "may not be available: a tag is not good")
                elif bool(switch.decode(good[switch.node])) == when:
                    reasons[name] = words
        return reasons

    def _log_changes(self, bad: dict[str, Bad]) -> None:
        for node, why in bad.items() - self._bad.items():
            log.warning("tag %s: %s", node, why.reason)
        for node in self._bad.keys() - bad.keys():
            log.info("tag %s is good again", node)
        self._bad = bad

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """A pump is started only once its speed has arrived."""
        links, speeds = self._tags.links, self._tags.speeds
        wanted = {
            n: (tag.node, tag.full * settings[n]) for n, tag in speeds.items() if settings.get(n)
        }
        failed = await self._send(wanted)
        commands = {name: links[name].command for name in settings if name not in failed}
        wanted = {
            name: (tag.node, tag.encode(settings[name])) for name, tag in commands.items() if tag
        }
        return failed | await self._send(wanted)

    async def advise(self, settings: Mapping[str, float]) -> dict[str, str]:
        tags = {name: self._tags.links[name].advice for name in settings}
        return await self._send(
            {name: (tag.node, tag.encode(settings[name])) for name, tag in tags.items() if tag}
        )

    async def beat(self, count: int) -> str | None:
        assert self._tags.heartbeat, "control mode is refused without one"
        return (await self._send({"": (self._tags.heartbeat, count)})).get("")

    async def _send(self, wanted: Mapping[str, tuple[str, float]]) -> dict[str, str]:
        """By link: its node and value in, the reason for a failure out."""
        try:
            failed = await self.client.write(dict(wanted.values())) if wanted else {}
        except OpcUaError as error:
            return dict.fromkeys(wanted, str(error))
        return {name: failed[node].reason for name, (node, _) in wanted.items() if node in failed}


def _price(node: str, value: float | Bad) -> float | str:
    """Or else why there is none."""
    if isinstance(value, Bad):
        return f"{node}: {value.reason}"
    return value if abs(value) <= LARGEST else f"{node}: holds {value:g}"
