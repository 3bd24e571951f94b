"""The plant as seen through its OPC UA tags."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime

from mpcd.readings import UNCONFIRMED, PlantError, Reading
from mpcd.site.opcua import IN_MANUAL, SwitchTag, TankTag
from mpcd.site.site import Site
from mpcd_adapters.feeds import LARGEST
from mpcd_adapters.opcua.client import Bad, Forced, OpcUaClient, OpcUaError
from mpcd_models.estimation.faults import Instrument

log = logging.getLogger(__name__)


class Scada:
    def __init__(
        self,
        site: Site,
        client: OpcUaClient,
        prepare: Callable[[], Awaitable[str | None]] | None = None,
    ) -> None:
        """`prepare` comes before any setpoints, and forbids them by returning a reason."""
        self._tanks, self._tags = {tank.name: tank for tank in site.plant.tanks}, site.opcua
        self._prices = {key: part.node for key, part in site.series.items() if part.node}
        self.client, self._prepare = client, prepare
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
        tags = self._tags

        def is_on(switch: SwitchTag | None) -> bool:
            return bool(switch and switch.node in good and switch.decode(good[switch.node]))

        shown: dict[Instrument, dict[str, float]] = {instrument: {} for instrument in Instrument}
        forced = set()
        for instrument, name, tag in tags.instruments():
            if tag.node in good:
                value = tag.decode(good[tag.node])
                if isinstance(tag, TankTag):
                    value = tag.volume_m3(self._tanks[name], value)
                shown[instrument][name] = value
                if isinstance(good[tag.node], Forced):
                    forced.add((instrument, name))
        settings = shown[Instrument.STATUS]
        for name, speed in tags.speeds.items():
            if settings.get(name) and good.get(speed.node, 0) > 0:
                settings[name] = good[speed.node] / speed.full
        return Reading(
            now,
            shown[Instrument.LEVEL],
            shown[Instrument.FLOW],
            settings,
            is_on(tags.enable),
            self._unavailable(good),
            {key: _price(node, values[node]) for key, node in self._prices.items()},
            second_m3=shown[Instrument.SECOND_LEVEL],
            floats=shown[Instrument.FLOAT],
            outflow_m3h=shown[Instrument.OUTFLOW],
            power_kw=shown[Instrument.POWER],
            forced=frozenset(forced),
            level_tags={n: float(good[t.node]) for n, t in tags.tanks.items() if t.node in good},
            remote=is_on(tags.remote) if tags.remote else None,
            enable_known=not tags.enable or tags.enable.node in good,
        )

    def _unavailable(self, good: Mapping[str, float]) -> dict[str, str]:
        """A tag that is forced can rule a pump out, but not in."""
        reasons: dict[str, str] = {}
        for name, link in self._tags.links.items():
            for switch, when, words in link.conditions():
                if switch.node in good and bool(switch.decode(good[switch.node])) == when:
                    reasons[name] = words if reasons.get(name) != IN_MANUAL else IN_MANUAL
                elif switch.node not in good or isinstance(good[switch.node], Forced):
                    reasons.setdefault(name, UNCONFIRMED)
        return reasons

    def _log_changes(self, bad: dict[str, Bad]) -> None:
        for node, why in bad.items() - self._bad.items():
            log.warning("tag %s: %s", node, why.reason)
        for node in self._bad.keys() - bad.keys():
            log.info("tag %s is good again", node)
        self._bad = bad

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """A pump is started only once its speed has arrived."""
        if self._prepare and (reason := await self._prepare()):
            return dict.fromkeys(settings, reason)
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
