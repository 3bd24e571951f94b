"""An [opcua] section for a site that has none."""

import json

from mpcd.site.site import Site

LOCAL_ENDPOINT = "opc.tcp://127.0.0.1:4840"


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def placeholder_tags(site: Site, endpoint: str) -> str:
    plant, by_levels = site.plant, bool(site.file.setpoint_limits)

    def node(name: str, what: str) -> str:
        return quoted(f"nsu=urn:mpcd:plant;s={name}.{what}")

    lines = ["[opcua]", f"endpoint = {quoted(endpoint)}"]
    lines += [f"enable = {node('mpcd', 'Enable')}"]
    if not by_levels:
        lines += [f"heartbeat = {node('mpcd', 'Heartbeat')}"]
        lines += [f"remote = {node('mpcd', 'Remote')} # optional"]
    lines += ["", "[opcua.tanks]"]
    for tank in plant.tanks:
        what, unit = ("Level", "m") if tank.curve else ("Volume", "m3")
        lines.append(f'{quoted(tank.name)} = {{ node = {node(tank.name, what)}, unit = "{unit}" }}')
    lines += ["", "[opcua.flows]"]
    for name in (station.name for station in plant.stations):
        lines.append(f'{quoted(name)} = {{ node = {node(name, "Flow")}, unit = "m3/h" }}')
    if controlled := [name for name, s in site.file.stations.items() if s.flow_control]:
        lines += ["", "[opcua.flow_setpoints]"]
    for name in controlled:
        lines.append(f'{quoted(name)} = {{ node = {node(name, "FlowSetpoint")}, unit = "m3/h" }}')
    drives = (s for s in plant.stations if s.min_speed < 1 or s.has_drives)
    driven = {
        pump for station in drives if station.name not in controlled for pump in station.pumps
    }
    levels = {"start_level": "StartLevel", "stop_level": "StopLevel"}
    for part, links, words in (
        ("pumps", plant.pumps, ("Running", "Run")),
        ("valves", plant.valves, ("Opened", "Open")),
    ):
        lines += ["", f"[opcua.{part}]"] if links else []
        for link in links:
            uses = {"status": words[0]} | ({} if by_levels else {"command": words[1]})
            uses |= levels if link in site.file.setpoint_limits else {}
            tags = ", ".join(f"{use} = {node(link, word)}" for use, word in uses.items())
            if link in driven:
                tags += f", speed = {{ node = {node(link, 'Speed')}, full = 100 }}"
            lines.append(f"{quoted(link)} = {{ {tags} }}")
    stages = [name for name in site.file.setpoint_limits if name not in plant.pumps]
    lines += ["", "[opcua.stages]"] if stages else []
    for stage in stages:
        tags = ", ".join(f"{use} = {node(stage, word)}" for use, word in levels.items())
        lines.append(f"{quoted(stage)} = {{ {tags} }}")
    return "\n".join(lines) + "\n"
