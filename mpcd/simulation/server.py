"""A simulated plant behind the site's own OPC UA tags."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Literal

from mpcd.readings import UNCONFIRMED, Reading, level_tags
from mpcd.simulation.plant import SimulatedPlant
from mpcd.site.level_setpoints import LEVEL_KEYS
from mpcd.site.opcua import is_written
from mpcd.site.site import Site
from mpcd.site.tags import CONDITIONS, TRIPPED, MeasuredTag, MeterTag, SwitchTag, Tag, TankTag
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.tag_values import Bits, Forced, Value
from mpcd_models.estimation.faults import Instrument
from mpcd_models.profile import HOUR_S
from mpcd_models.schedule import running


def plant_server(
    site: Site,
    plant: SimulatedPlant,
    endpoint: str,
    refuses: Callable[[str], bool] = lambda _: False,
) -> OpcUaServer:
    """An OPC UA server for the plant. A client may also write enable, auto, trip and lock-out."""
    panel, variables = _Panel(site, plant), dict[str, Variable]()
    for key, tag in site.opcua.by_key().items():
        writable = is_written(key) or key == "enable" or key.rpartition(".")[2] in CONDITIONS
        first = variables.get(tag.node, Variable(key, _kind(tag)))
        kind = first.kind if _kind(tag) == "Boolean" else _kind(tag)
        variables[tag.node] = Variable(first.name, kind, first.writable or writable)
    return OpcUaServer(endpoint, variables, panel.values, panel.on_write, refuses)


def _kind(tag: Tag) -> Literal["Boolean", "UInt32", "Double", "String"]:
    if not isinstance(tag, SwitchTag):
        return "Double"
    if tag.bit is not None:
        return "UInt32"
    if any(isinstance(code, str) for code in tag.codes):
        return "String"
    return "Boolean" if tag.codes == (0, 1) else "Double"


def _word(switches: Sequence[tuple[SwitchTag, bool]]) -> Value:
    """The value of one node that best shows each of these."""
    bits = [own for tag, on in switches if isinstance(own := tag.encode(on), Bits)]
    if bits:
        return reduce(Bits.__or__, bits).ones
    codes = (code for tag, _ in switches for code in tag.codes)
    return max(codes, key=lambda code: sum(tag.meaning(code) == on for tag, on in switches))


class _Panel:
    """Translates between the tags' raw values and the plant."""

    def __init__(self, site: Site, plant: SimulatedPlant) -> None:
        self._site, self._section, self._plant = site, site.opcua, plant
        self._tags = site.opcua.by_key() | site.level_setpoint_tags
        self._tanks = {tank.name: tank for tank in site.plant.tanks}
        self._speeds = dict.fromkeys(site.opcua.links, 1.0)
        self._flows_m3h = dict.fromkeys(site.opcua.flow_setpoints, 0.0)
        self._pulsed: set[tuple[str, int]] = set()
        """The links whose start (1) or stop (0) tag is on."""
        self._totals: dict[str, tuple[float, float, float]] = {}
        """By totaliser: its count, with the time and the rate of the last look."""

    def values(self) -> dict[str, Value | None]:
        """Each node's value, or None for a tag that is Bad."""
        reading = self._completed(self._plant.reading())
        shown: dict[str, Value | None] = dict(self._numbers(reading))
        switches: dict[str, list[tuple[SwitchTag, bool]]] = {}
        for tag, on in self._switches(reading):
            if tag and on is None:
                shown[tag.node] = None
            elif tag:
                switches.setdefault(tag.node, []).append((tag, bool(on)))
        shown = {**{node: _word(own) for node, own in switches.items()}, **shown}
        for name, link in self._section.links.items():
            if link.status.fault and reading.unavailable.get(name) == TRIPPED:
                shown[link.status.node] = link.status.fault[0]
            if link.command and link.command.self_clearing:
                shown[link.command.node] = "" if _kind(link.command) == "String" else 0
        for instrument, name, key in self._section.instruments():
            if (instrument, name) in reading.forced:
                shown[self._tags[key].node] = Forced(shown[self._tags[key].node] or 0)
        return shown

    def _switches(self, reading: Reading) -> Iterator[tuple[SwitchTag | None, float | None]]:
        section, plant = self._section, self._plant
        yield from ((section.enable, plant.enabled), (section.remote, plant.remote))
        yield from ((tag, reading.floats.get(name)) for name, tag in section.floats.items())
        for name, link in section.links.items():
            yield link.status, reading.settings.get(name)
            yield from ((link.command, plant.setpoints[name]), (link.advice, plant.advice[name]))
            yield link.stop, (name, 0) in self._pulsed
            yield link.start, (name, 1) in self._pulsed
            why = reading.unavailable.get(name)
            for switch, when, words in link.conditions():
                yield switch, None if why == UNCONFIRMED else (why == words) == when

    def _numbers(self, reading: Reading) -> Iterator[tuple[str, float | None]]:
        section = self._section
        for instrument, name, key in section.instruments():
            if isinstance(tag := self._tags[key], MeasuredTag):
                value = self._measured(reading, instrument, name)
                if value is not None and isinstance(tag, TankTag):
                    value = tag.of_volume(self._tanks[name], value)
                yield tag.node, self._raw(key, tag, reading, value)
        for name, meter in section.meters.items():
            stations, power_kw = self._site.file.all_meters[name].stations, self._plant.power_kw()
            net_kw = sum(power_kw[s] for s in stations) + self._plant.other_kw(name)
            kw = max(net_kw, 0) if meter.totaliser else net_kw
            yield meter.node, self._raw(f"meters.{name}", meter, reading, kw)
        for pump, speed in section.speeds.items():
            yield speed.node, speed.full * self._speeds[pump]
            if speed.actual:
                yield speed.actual, speed.full * reading.settings.get(pump, 0.0)
        for station, setpoint in section.flow_setpoints.items():
            yield setpoint.node, setpoint.encode(self._flows_m3h[station])
        for pump, levels in reading.level_setpoints.items():
            for i, own in level_tags(self._site, pump).items():
                yield own.node, own.raw(levels[i])
        if section.heartbeat:
            yield section.heartbeat.node, self._plant.heartbeat

    def _raw(
        self, key: str, tag: MeasuredTag, reading: Reading, value: float | None
    ) -> float | None:
        if value is not None and isinstance(tag, MeterTag) and tag.totaliser:
            now_s = reading.time.timestamp()
            total, then_s, rate = self._totals.get(key, (0.0, now_s, value))
            total += rate * (now_s - then_s) / HOUR_S
            self._totals[key] = total, now_s, value
            return int(tag.encode(total))
        return None if value is None else tag.encode(value)

    def _measured(self, reading: Reading, instrument: Instrument, name: str) -> float | None:
        """Running pumps have equal shares of their station's flow and power."""
        values, stations = reading.by_instrument[instrument], self._site.plant.stations
        if name in values or instrument not in (Instrument.FLOW, Instrument.POWER):
            return values.get(name)
        station = next((s for s in stations if name in s.pumps and s.name in values), None)
        on = running(reading.settings).intersection(station.pumps if station else ())
        return values[station.name] * (name in on) / max(len(on), 1) if station else None

    def _completed(self, reading: Reading) -> Reading:
        """Instruments that the plant does not simulate show what its own figures give."""
        plant, file = self._site.plant, self._site.file
        if reading.second_m3 or reading.floats or reading.outflow_m3h or reading.power_kw:
            return reading
        floats = {
            name: float(reading.volume_m3[f.tank] > file.tanks[f.tank].volume_m3("at", *f.at))
            for name, f in self._section.floats.items()
        }
        return replace(
            reading,
            second_m3=reading.volume_m3,
            floats=floats,
            outflow_m3h=dict(zip(plant.zone_names, self._plant.demand_m3h().tolist(), strict=True)),
            power_kw=self._plant.power_kw(),
        )

    def on_write(self, node: str, raw: Value) -> None:
        for key, tag in self._tags.items():
            if tag.node == node and isinstance(value := tag.meaning(raw), float):
                part, _, rest = key.partition(".")
                name, _, use = rest.rpartition(".")
                if part == "heartbeat":
                    self._plant.set_heartbeat(round(value))
                elif part == "enable":
                    self._plant.set_enabled(bool(value))
                elif part == "flow_setpoints":
                    self._flows_m3h[rest] = value
                    self._command({})
                elif use in LEVEL_KEYS:
                    self._set_level(name, LEVEL_KEYS.index(use), value)
                elif use in CONDITIONS:
                    self._set_condition(name, use, bool(value))
                elif is_written(key):
                    self._set_link(name, use, value, raw)

    def _set_level(self, name: str, i: int, value: float) -> None:
        own = level_tags(self._site, name)[i]
        m3 = own.tag.volume_m3(own.tank, value)
        self._plant.move_levels({name: (None, m3) if i else (m3, None)})

    def _set_link(self, name: str, use: str, value: float, raw: Value) -> None:
        plant, link = self._plant, self._section.links[name]
        if use == "speed":
            self._speeds[name] = max(value / self._section.speeds[name].full, 0)
            self._command({name: plant.setpoints[name]})
        elif use == "advice":
            plant.advice[name] = value
        elif use == "command" and link.command and not link.command.self_clearing:
            if bool(value) != bool(plant.setpoints[name]) or link.command.bit is None:
                self._command({name: value})
        else:
            for on in (0, 1) if use == "command" else (int(use == "start"),):
                command = link.command_for(on)
                assert command
                if command.shows_in(raw) and (name, on) not in self._pulsed:
                    self._command({name: on})
                kept = command.shows_in(raw) and not command.tag.self_clearing
                self._pulsed = self._pulsed - {(name, on)} | ({(name, on)} if kept else set())

    def _command(self, on: dict[str, float]) -> None:
        """Under flow control, a station runs in its state that is nearest to the setpoint."""
        settings = {name: self._speeds[name] * bool(setting) for name, setting in on.items()}
        for station in (s for s in self._site.plant.stations if s.name in self._flows_m3h):
            pumps = running(self._plant.setpoints | settings)
            settings |= station.settings_for(pumps, self._flows_m3h[station.name])
        self._plant.command(settings)

    def _set_condition(self, name: str, use: str, on: bool) -> None:
        plant, (when, words) = self._plant, CONDITIONS[use]
        if on == when:
            # A pump that is switched to manual runs on; a trip or a lock-out stops it.
            plant.hold(name, 0.0 if when else plant.reading().settings[name], words)
        elif plant.unavailable.get(name) == words:
            plant.release(name)
