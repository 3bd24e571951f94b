"""An [opcua] section for a site that has none."""

import json

from mpcd_models.plant import Plant

LOCAL_ENDPOINT = "opc.tcp://127.0.0.1:4840"


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def placeholder_tags(plant: Plant, endpoint: str) -> str:
    def node(name: str, what: str) -> str:
        return quoted(f"nsu=urn:mpcd:plant;s={name}.{what}")

    lines = ["[opcua]", f"endpoint = {quoted(endpoint)}"]
    lines += [f"enable = {node('mpcd', 'Enable')}", f"heartbeat = {node('mpcd', 'Heartbeat')}"]
    lines += [f"remote = {node('mpcd', 'Remote')} # optional", "", "[opcua.tanks]"]
    for tank in plant.tanks:
        what, unit = ("Level", "m") if tank.curve else ("Volume", "m3")
        lines.append(f'{quoted(tank.name)} = {{ node = {node(tank.name, what)}, unit = "{unit}" }}')
    lines += ["", "[opcua.flows]"]
    for name in (station.name for station in plant.stations):
        lines.append(f'{quoted(name)} = {{ node = {node(name, "Flow")}, unit = "m3/h" }}')
    driven = {station.name for station in plant.stations if station.min_speed < 1}
    for part, links, words in (
        ("pumps", plant.pumps, ("Running", "Run")),
        ("valves", plant.valves, ("Opened", "Open")),
    ):
        lines += ["", f"[opcua.{part}]"] if links else []
        for link in links:
            tags = f"status = {node(link, words[0])}, command = {node(link, words[1])}"
            if link in driven:
                tags += f", speed = {{ node = {node(link, 'Speed')}, full = 100 }}"
            lines.append(f"{quoted(link)} = {{ {tags} }}")
    return "\n".join(lines) + "\n"
