"""Each tag of a site as the daemon would understand it, and whatever `run` would trip on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product
from typing import NamedTuple

from asyncua import ua

from mpcd.control.supervisor import LAST_BEAT
from mpcd.readings import level_tags
from mpcd.service.decoding import Decoder
from mpcd.site.display import Display
from mpcd.site.opcua import is_written
from mpcd.site.site import Site
from mpcd.site.tags import CONDITIONS, MeterTag, SpeedTag, SwitchTag, Tag
from mpcd_adapters.opcua.client import OpcUaClient
from mpcd_adapters.opcua.nodes import INTEGER_TYPES
from mpcd_adapters.opcua.session import Endpoint
from mpcd_adapters.opcua.values import encoded
from mpcd_adapters.tag_values import Bad, Forced, Setpoint, Value
from mpcd_models.estimation.level_sensor import possible_volume
from mpcd_models.estimation.meter import possible_flow
from mpcd_models.plant import Station
from mpcd_models.schedule import running

FLOW_RATIOS = 0.5, 1.6
"""A flow outside these shares of its state's points to other pumps, or to a wrong scale."""
LEAST_FLOW_M3H = 2.0
"""The least flow that shows a pump running, where a model's pump has no rated flow."""
_WRONG_SCALE = "; that cannot be right: check unit and scale"


class Verdict(NamedTuple):
    ok: bool
    detail: str


@dataclass(frozen=True)
class Answer:
    """What one server says of the site's nodes."""

    values: dict[str, Value | Bad]
    writable: dict[str, bool]
    types: dict[str, ua.VariantType | Bad]
    namespaces: list[str]

    @classmethod
    async def of(cls, site: Site, endpoint: Endpoint) -> "Answer":
        nodes, client = site.opcua.nodes(), OpcUaClient(endpoint, timeout_s=site.opcua.timeout)
        prices = (part.node for part in site.series.values() if part.node)
        written = list(dict.fromkeys(node for key, node in nodes.items() if is_written(key)))
        try:
            values = await client.read(list(dict.fromkeys([*nodes.values(), *prices])))
            writable, types = await client.writable(written), await client.types(written)
            return cls(values, writable, types, client.namespaces)
        finally:
            await client.close()


class TagCheck:
    def __init__(self, site: Site, answer: Answer, moved: bool) -> None:
        """`moved`: whether the journal says that mpcd has level setpoints of its own in place."""
        self._site, self._answer, self._moved = site, answer, moved
        decoder, self._tags = Decoder(site), site.opcua.by_key()
        self._meanings = decoder.meanings(answer.values)
        self.reading = decoder.reading(datetime.now(UTC), answer.values)
        self._in_control = site.control.mode == "control"

    def verdicts(self) -> Iterator[tuple[str, Verdict]]:
        """The verdict on each tag, by its key in [opcua]."""
        read = dict([*self._levels(), *self._meters(), *self._switches(), *self._setpoints()])
        for key, tag in self._tags.items():
            raw, meaning = self._answer.values[tag.node], self._meanings.get(key)
            if isinstance(raw, Bad):
                mend = "raise opcua.timeout, or" if raw.reason == "BadTimeout" else ""
                mend = f"{mend} check the node id and its device".strip()
                yield key, Verdict(False, f"{tag.node}: {raw.reason}; {mend}")
            elif isinstance(meaning, Bad):
                mend = "list its values in on and off" if isinstance(tag, SwitchTag) else "check it"
                yield key, Verdict(False, f"{tag.node}: {meaning.reason}; {mend}")
            elif is_written(key):
                verdict = self._written(key, tag)
                yield key, read.get(key, verdict) if verdict.detail == "writable" else verdict
            elif isinstance(raw, Forced) and key != "enable":
                text = f"{tag.node}: is forced to {raw:g}, so mpcd will not believe it"
                yield key, Verdict(False, text)
            else:
                yield key, read.get(key, Verdict(True, f"{meaning:g}"))
        unavailable, pumps = self.reading.unavailable, self._site.plant.pumps
        if self._in_control and unavailable.keys() >= set(pumps):
            why = "; ".join(f"{pump} {unavailable[pump]}" for pump in pumps)
            yield "pumps", Verdict(False, f"control mode has nothing to command: {why}")

    def _written(self, key: str, tag: Tag) -> Verdict:
        needed = self._in_control or key.endswith(".advice")
        if not self._answer.writable[tag.node]:
            return Verdict(not needed, "read-only; control and advice need write access")
        if isinstance(kind := self._answer.types[tag.node], Bad):
            return Verdict(False, f"{tag.node}: {kind.reason}")
        extremes, step = self._range(key, tag)
        for refused in (own for value in extremes if isinstance(own := encoded(value, kind), Bad)):
            must = f"must count to {LAST_BEAT}" if key == "heartbeat" else "cannot be written"
            return Verdict(False, f"{tag.node}: {must}: {refused.reason}")
        if step and step < 1 and kind in (*INTEGER_TYPES, ua.VariantType.Boolean):
            return Verdict(False, f"{tag.node}: its type, {kind.name}, is too coarse at this scale")
        return Verdict(True, "writable")

    def _range(self, key: str, tag: Tag) -> tuple[list[Setpoint], float | None]:
        """The raw values that a written tag must take, and the least step that it must resolve."""
        site, (name, _, use) = self._site, key.partition(".")[2].rpartition(".")
        if isinstance(tag, SwitchTag):
            return [tag.encode(0), tag.encode(1)], None
        if isinstance(tag, SpeedTag):
            return [tag.full], tag.full / 50
        if key in site.level_setpoint_tags:
            limits, i = site.file.setpoint_limits[name], int(use == "stop_level")
            marks_m3 = limits.lowest[i], limits.highest[i], limits.lowest[i] + 2 * limits.push_m3
            low, high, pushed = map(level_tags(site, name)[i].raw, marks_m3)
            return [low, high], abs(pushed - low)
        for station in site.plant.stations:
            if key == f"flow_setpoints.{station.name}":
                most = site.opcua.flow_setpoints[station.name].encode(station.capacity_m3h)
                return [most], abs(most) / 50
        return [float(LAST_BEAT)], None

    def _levels(self) -> Iterator[tuple[str, Verdict]]:
        levels = ("tanks", self.reading.volume_m3), ("second_levels", self.reading.second_m3)
        for tank, (part, volumes_m3) in product(self._site.plant.tanks, levels):
            if (volume_m3 := volumes_m3.get(tank.name)) is not None:
                level = f"{tank.curve.level_m(volume_m3):.2f} m, " if tank.curve else ""
                text = f"{level}{volume_m3:.0f} m3 (band {tank.min_m3:.0f} to {tank.max_m3:.0f} m3)"
                # An empty tank is possible, but less likely than a wrong scale.
                least_m3 = tank.min_m3 / 10 - tank.band_m3 / 100
                ok = possible_volume(tank, volume_m3) and volume_m3 >= least_m3
                yield f"{part}.{tank.name}", Verdict(ok, text if ok else text + _WRONG_SCALE)

    def _meters(self) -> Iterator[tuple[str, Verdict]]:
        stations = {n: s for s in self._site.plant.stations for n in (*s.pumps, s.name)}
        for key, tag in self._tags.items():
            part, _, name = key.partition(".")
            if isinstance(tag, MeterTag) and isinstance(value := self._meanings[key], float):
                text = f"{value:.1f} {tag.kind.value[0]}"
                if tag.totaliser or part != "flows":
                    yield key, Verdict(True, f"has counted {text}" if tag.totaliser else text)
                elif not possible_flow(stations[name], value):
                    yield key, Verdict(False, text + _WRONG_SCALE)
                else:
                    doubt = _against_statuses(stations[name], name, value, self.reading.settings)
                    yield key, Verdict(not doubt, text + doubt)

    def _switches(self) -> Iterator[tuple[str, Verdict]]:
        reading, section = self.reading, self._site.opcua
        texts = {f"floats.{name}": "wet" if on else "dry" for name, on in reading.floats.items()}
        texts["enable"] = "on" if reading.enabled else "off"
        texts["remote"] = "the PLC follows mpcd" if reading.remote else "the PLC is in local"
        for name in section.links:
            key, state = section.key_of(name), reading.unavailable.get(name, "is available")
            words = ("closed", "open") if name in section.valves else ("stopped", "running")
            texts[f"{key}.status"] = words[bool(reading.settings.get(name))]
            texts |= {f"{key}.{condition}": f"{name} {state}" for condition in CONDITIONS}
        return ((key, Verdict(True, text)) for key, text in texts.items())

    def _setpoints(self) -> Iterator[tuple[str, Verdict]]:
        """The PLC's levels must be the usual ones, since a hand-back would overwrite others."""
        level = Display(self._site).level
        for pump, shown in self.reading.level_setpoints.items():
            limits = self._site.file.setpoint_limits[pump]
            for use, m3, usual_m3 in zip(("start", "stop"), shown, limits.usual, strict=True):
                ok = self._moved or abs(m3 - usual_m3) <= limits.push_m3
                text = f"writable, at {level(limits.tank, m3)}"
                other = f"; but level_setpoints.{pump}.usual has {level(limits.tank, usual_m3)}"
                key = self._site.file.level_key(pump, f"{use}_level")
                yield key, Verdict(ok, text if ok else text + other)


def _against_statuses(
    station: Station, name: str, flow_m3h: float, settings: Mapping[str, float]
) -> str:
    """The end of a sentence about the meter of this station or pump; empty if the two agree."""
    pumps = station.pumps if name == station.name else (name,)
    if not settings.keys() >= set(station.pumps):
        return ""
    on, own = running(settings).intersection(station.pumps), running(settings).intersection(pumps)
    tabled_m3h = station.state_of(on, settings).flow_m3h * len(own) / max(len(on), 1)
    least_m3h = min(state.flow_m3h for group in station.groups for state in group.states[1:])
    if not own:
        agrees, said = flow_m3h < max(LEAST_FLOW_M3H, least_m3h / 3), "no pump runs"
    elif name != station.name and len(on) > 1:
        agrees, said = flow_m3h > least_m3h / 3, f"{name} runs"
    else:
        # Comparisons with the NaN of a model's pump are false.
        wrong = flow_m3h < FLOW_RATIOS[0] * tabled_m3h or flow_m3h > FLOW_RATIOS[1] * tabled_m3h
        agrees = not wrong and flow_m3h > min(LEAST_FLOW_M3H, tabled_m3h / 2)
        said = " + ".join(sorted(own)) + (" run" if len(own) > 1 else " runs")
        said += f", which should give {tabled_m3h:.0f} m3/h" if tabled_m3h > 0 else ""
    mend = "check the statuses, unit and scale, or try again if a pump has just switched"
    return "" if agrees else f", but by the statuses {said}; {mend}"
