"""A simulated plant behind the site's own OPC UA tags."""

from collections.abc import Callable

from mpcd.simulator import SimulatedPlant
from mpcd.site.opcua import SwitchTag
from mpcd.site.site import Site
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.units import Kind


def plant_server(
    site: Site,
    plant: SimulatedPlant,
    endpoint: str,
    refuses: Callable[[str], bool] = lambda _: False,
) -> OpcUaServer:
    """A client may also write the tags for enable, auto, trip and lock-out, to try them."""
    tags = site.opcua
    commands = {k.command.node: (name, k.command) for name, k in tags.links.items() if k.command}
    drives = {speed.node: name for name, speed in tags.speeds.items()}
    speeds = dict.fromkeys(tags.links, 1.0)
    advice = {k.advice.node: (name, k.advice) for name, k in tags.links.items() if k.advice}
    conditions = [(name, *c) for name, link in tags.links.items() for c in link.conditions()]
    switches = [
        tags.enable,
        *(t for k in tags.links.values() for _, t in k if isinstance(t, SwitchTag)),
    ]
    writable = {*tags.setpoint_nodes(), *(tag.node for _, tag, *_ in conditions)}
    booleans = {tag.node for tag in switches if tag and (tag.off, tag.on) == (0, 1)}
    variables = {
        node: Variable(key, node in booleans, key == "enable" or node in writable)
        for key, node in tags.nodes().items()
    }

    def values() -> dict[str, float]:
        reading, shown = plant.reading(), dict[str, float]()
        for tank in site.plant.tanks:
            tag, volume_m3 = tags.tanks[tank.name], reading.volume_m3[tank.name]
            curve = tank.curve if tag.kind is Kind.LENGTH else None
            shown[tag.node] = tag.encode(curve.level_m(volume_m3) if curve else volume_m3)
        shown |= {tag.node: tag.encode(reading.flow_m3h[name]) for name, tag in tags.flows.items()}
        for name, link in tags.links.items():
            shown[link.status.node] = link.status.encode(reading.settings[name])
        shown |= {node: tag.encode(plant.setpoints[name]) for node, (name, tag) in commands.items()}
        shown |= {node: tag.encode(plant.advice[name]) for node, (name, tag) in advice.items()}
        for name, switch, when, words in conditions:
            shown[switch.node] = switch.encode((reading.unavailable.get(name) == words) == when)
        shown |= {tag.node: tag.full * speeds[name] for name, tag in tags.speeds.items()}
        shown |= {tags.enable.node: tags.enable.encode(plant.enabled)} if tags.enable else {}
        return shown | ({tags.heartbeat: plant.heartbeat} if tags.heartbeat else {})

    def on_write(node: str, raw: float) -> None:
        if node == tags.heartbeat:
            plant.set_heartbeat(round(raw))
        elif tags.enable and node == tags.enable.node:
            plant.set_enabled(bool(tags.enable.decode(raw)))
        elif link := drives.get(node):
            speeds[link] = min(max(raw / tags.speeds[link].full, 0), 1)
            plant.command({link: speeds[link] * bool(plant.setpoints[link])})
        elif node in commands:
            link, tag = commands[node]
            plant.command({link: speeds[link] * tag.decode(raw)})
        elif node in advice:
            plant.advice[advice[node][0]] = advice[node][1].decode(raw)
        for link, tag, when, words in conditions:
            if node == tag.node and bool(tag.decode(raw)) == when:
                # A pump that is switched to manual runs on; a trip or a lock-out stops it.
                plant.hold(link, 0.0 if when else plant.reading().settings[link], words)
            elif node == tag.node and plant.unavailable.get(link) == words:
                plant.release(link)

    return OpcUaServer(endpoint, variables, values, on_write, refuses)
