"""A simulated plant behind the site's own OPC UA tags."""

import json

from mpcd.simulator import SimulatedPlant
from mpcd.site.site import Site
from mpcd_adapters.opcua.server import OpcUaServer, Variable
from mpcd_adapters.units import Kind
from mpcd_models.plant import Plant

LOCAL_ENDPOINT = "opc.tcp://127.0.0.1:4840"


def plant_server(site: Site, plant: SimulatedPlant, endpoint: str) -> OpcUaServer:
    tags = site.opcua
    switches = {name: [p.status, *filter(None, [p.command])] for name, p in tags.pumps.items()}
    commands = {p.command.node: (name, p.command) for name, p in tags.pumps.items() if p.command}
    booleans = {t.node for both in switches.values() for t in both if (t.off, t.on) == (0, 1)}
    variables = {
        node: Variable(key, boolean=node in booleans, writable=node in commands)
        for key, node in tags.nodes().items()
    }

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
        return shown

    def on_write(node: str, raw: float) -> None:
        pump, command = commands[node]
        plant.command({pump: command.decode(raw)})

    return OpcUaServer(endpoint, variables, values, on_write)


def made_up_tags(plant: Plant, endpoint: str) -> str:
    """An [opcua] section for a site that has none."""

    def quoted(text: str) -> str:
        return json.dumps(text, ensure_ascii=False)

    def node(name: str, what: str) -> str:
        return quoted(f"nsu=urn:mpcd:plant;s={name}.{what}")

    lines = ["[opcua]", f"endpoint = {quoted(endpoint)}", "", "[opcua.tanks]"]
    for tank in plant.tanks:
        what, unit = ("Level", "m") if tank.curve else ("Volume", "m3")
        lines.append(f'{quoted(tank.name)} = {{ node = {node(tank.name, what)}, unit = "{unit}" }}')
    lines += ["", "[opcua.flows]"]
    for name in (station.name for station in plant.stations):
        lines.append(f'{quoted(name)} = {{ node = {node(name, "Flow")}, unit = "m3/h" }}')
    lines += ["", "[opcua.pumps]"]
    for pump in plant.pumps:
        status, command = node(pump, "Running"), node(pump, "Run")
        lines.append(f"{quoted(pump)} = {{ status = {status}, command = {command} }}")
    return "\n".join(lines) + "\n"
