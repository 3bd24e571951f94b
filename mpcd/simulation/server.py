"""A simulated plant behind the site's own OPC UA tags."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from mpcd.readings import UNCONFIRMED, Reading
from mpcd.simulation.plant import SimulatedPlant
from mpcd.site.opcua import OpcUaSection, SwitchTag, TankTag
from mpcd.site.site import Site
from mpcd_adapters.opcua.client import Forced
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.units import Kind
from mpcd_models.schedule import running


def plant_server(
    site: Site,
    plant: SimulatedPlant,
    endpoint: str,
    refuses: Callable[[str], bool] = lambda _: False,
) -> OpcUaServer:
    """A client may also write the tags for enable, auto, trip and lock-out, to try them."""
    panel = _Panel(site, plant)
    return OpcUaServer(endpoint, _variables(site.opcua), panel.values, panel.on_write, refuses)


def _variables(tags: OpcUaSection) -> dict[str, Variable]:
    links = tags.links.values()
    switches = [tags.enable, *(t for link in links for _, t in link if isinstance(t, SwitchTag))]
    switches += [tags.remote, *tags.floats.values()]
    booleans = {tag.node for tag in switches if tag and (tag.off, tag.on) == (0, 1)}
    conditions = (tag.node for link in links for tag, *_ in link.conditions())
    writable = {*tags.setpoint_nodes(), *conditions}
    return {
        node: Variable(key, node in booleans, key == "enable" or node in writable)
        for key, node in tags.nodes().items()
    }


class _Panel:
    """Between the tags' raw values and the plant."""

    def __init__(self, site: Site, plant: SimulatedPlant) -> None:
        self._site, self._tags, self._plant = site, site.opcua, plant
        self._speeds = dict.fromkeys(site.opcua.links, 1.0)

    def values(self) -> dict[str, float | None]:
        tags, plant, reading = self._tags, self._plant, self._plant.reading()
        shown = dict(self._measurements(self._completed(reading)))
        for name, link in tags.links.items():
            if link.command:
                shown[link.command.node] = link.command.encode(plant.setpoints[name])
            if link.advice:
                shown[link.advice.node] = link.advice.encode(plant.advice[name])
            why = reading.unavailable.get(name)
            for switch, when, words in link.conditions():
                raw = switch.encode((why == words) == when)
                shown[switch.node] = None if why == UNCONFIRMED else raw
        shown |= {tag.node: tag.full * self._speeds[name] for name, tag in tags.speeds.items()}
        if tags.enable:
            shown[tags.enable.node] = tags.enable.encode(plant.enabled)
        if tags.remote:
            shown[tags.remote.node] = tags.remote.encode(plant.remote)
        if tags.heartbeat:
            shown[tags.heartbeat] = plant.heartbeat
        return shown

    def _measurements(self, reading: Reading) -> Iterator[tuple[str, float | None]]:
        """None is for a tag that is Bad."""
        tags, tanks = self._tags, {tank.name: tank for tank in self._site.plant.tanks}
        shown = reading.by_instrument
        for instrument, name, tag in tags.instruments():
            value = shown[instrument].get(name)
            if value is not None and isinstance(tag, TankTag) and tag.kind is Kind.LENGTH:
                value = tanks[name].shape.level_m(value)
            raw = None if value is None else tag.encode(value)
            yield tag.node, Forced(raw or 0) if (instrument, name) in reading.forced else raw

    def _completed(self, reading: Reading) -> Reading:
        """Instruments that the plant does not simulate show what its own figures give."""
        plant, file, on = self._site.plant, self._site.file, running(reading.settings)
        if reading.second_m3 or reading.floats or reading.outflow_m3h or reading.power_kw:
            return reading
        floats = {
            name: float(reading.volume_m3[f.tank] > file.tanks[f.tank].volume_m3("at", *f.at))
            for name, f in self._tags.floats.items()
        }
        return replace(
            reading,
            second_m3=reading.volume_m3,
            floats=floats,
            outflow_m3h=dict(zip(plant.zone_names, self._plant.demand_m3h().tolist(), strict=True)),
            power_kw={station.name: station.state_of(on).power_kw for station in plant.stations},
        )

    def on_write(self, node: str, raw: float) -> None:
        tags = self._tags
        if node == tags.heartbeat:
            self._plant.set_heartbeat(round(raw))
        elif tags.enable and node == tags.enable.node:
            self._plant.set_enabled(bool(tags.enable.decode(raw)))
        for name in tags.links:
            self._set_link(name, node, raw)
            self._set_condition(name, node, raw)

    def _set_link(self, name: str, node: str, raw: float) -> None:
        plant, link, speed = self._plant, self._tags.links[name], self._tags.speeds.get(name)
        if speed and node == speed.node:
            self._speeds[name] = min(max(raw / speed.full, 0), 1)
            plant.command({name: self._speeds[name] * bool(plant.setpoints[name])})
        elif link.command and node == link.command.node:
            plant.command({name: self._speeds[name] * link.command.decode(raw)})
        elif link.advice and node == link.advice.node:
            plant.advice[name] = link.advice.decode(raw)

    def _set_condition(self, name: str, node: str, raw: float) -> None:
        plant = self._plant
        for tag, when, words in self._tags.links[name].conditions():
            if node == tag.node and bool(tag.decode(raw)) == when:
                # A pump that is switched to manual runs on; a trip or a lock-out stops it.
                plant.hold(name, 0.0 if when else plant.reading().settings[name], words)
            elif node == tag.node and plant.unavailable.get(name) == words:
                plant.release(name)
