"""A simulated plant behind the site's own OPC UA tags."""

from mpcd.simulator import SimulatedPlant
from mpcd.site.site import Site
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.units import Kind


def plant_server(site: Site, plant: SimulatedPlant, endpoint: str) -> OpcUaServer:
    tags = site.opcua
    switches = {name: [p.status, *filter(None, [p.command])] for name, p in tags.links.items()}
    commands = {p.command.node: (name, p.command) for name, p in tags.links.items() if p.command}
    booleans = {t.node for both in switches.values() for t in both if (t.off, t.on) == (0, 1)}
    variables = {
        node: Variable(key, boolean=node in booleans, writable=node in tags.setpoint_nodes())
        for key, node in tags.nodes().items()
    }

    drives = {speed.node: name for name, speed in tags.speeds.items()}
    speeds = dict.fromkeys(tags.links, 1.0)

    def values() -> dict[str, float]:
        reading, shown = plant.reading(), {}
        for tank in site.plant.tanks:
            tag, volume_m3 = tags.tanks[tank.name], reading.volume_m3[tank.name]
            curve = tank.curve if tag.kind is Kind.LENGTH else None
            shown[tag.node] = tag.encode(curve.level_m(volume_m3) if curve else volume_m3)
        for station, meter in tags.flows.items():
            shown[meter.node] = meter.encode(reading.flow_m3h[station])
        for pump, both in switches.items():
            shown |= {switch.node: switch.encode(reading.settings[pump]) for switch in both}
        return shown | {tag.node: tag.full * speeds[name] for name, tag in tags.speeds.items()}

    def on_write(node: str, raw: float) -> None:
        if node in drives:
            link = drives[node]
            speeds[link], on = (
                min(max(raw / tags.speeds[link].full, 0), 1),
                plant.reading().settings[link],
            )
        else:
            link, on = commands[node][0], commands[node][1].decode(raw)
        plant.command({link: speeds[link] * bool(on)})

    return OpcUaServer(endpoint, variables, values, on_write)
