"""Whether [opcua] has a tag for everything that the site and its mode need."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

from mpcd.site.fields import KeyProblem, refer
from mpcd.site.level_setpoints import LEVEL_KEYS
from mpcd.site.opcua import OpcUaSection
from mpcd_adapters.units import Kind

if TYPE_CHECKING:
    from mpcd.site.schema import SiteFile


def check_tags(file: "SiteFile", opcua: OpcUaSection) -> None:
    plant = file.plant
    for key, what, known in (
        ("tanks", "tank", plant.tank_names),
        ("valves", "scheduled valve", plant.valves),
        ("pumps", "pump", plant.pumps),
    ):
        for name in getattr(opcua, key):
            refer(("opcua", key, name), name, what, known)
        for name in (name for name in known if name not in getattr(opcua, key)):
            mend = f"every {what} needs its tag, which `mpcd browse` finds"
            raise KeyProblem(("opcua", key, name), f"missing; {mend}")
    for key in ("flows", "power"):
        _check_meters(file, key, set(getattr(opcua, key)))
    for name in opcua.flow_setpoints:
        stations = [name for name, station in file.stations.items() if station.flow_control]
        refer(("opcua", "flow_setpoints", name), name, "station with flow_control", stations)
    for path, tank, kind in _levels(file, opcua):
        if kind is Kind.LENGTH and not file.tanks[tank].curve:
            mend = f"add diameter or volume_curve to tanks.{tank}"
            raise KeyProblem(("opcua", *path, "unit"), f"is a level; {mend}")
    for name in opcua.meters:
        refer(("opcua", "meters", name), name, "meter", file.all_meters)
    for path, why in _lacking_for_control(file, opcua) if file.control.mode == "control" else ():
        raise KeyProblem(("opcua", *path), f"missing; {why}")


def _check_meters(file: "SiteFile", key: str, names: set[str]) -> None:
    plant = file.plant
    for name in sorted(names):
        known = [*(station.name for station in plant.stations), *plant.pumps]
        refer(("opcua", key, name), name, "station or pump", known)
    for station in plant.stations:
        if own := names.intersection(station.pumps) - {station.name}:
            if station.name in names:
                raise KeyProblem(("opcua", key, min(own)), f"give this or {station.name}, not both")
            for pump in (pump for pump in station.pumps if pump not in own):
                mend = f"map every pump of {station.name}, or the station itself"
                raise KeyProblem(("opcua", key, pump), f"missing; {mend}")


def _levels(file: "SiteFile", opcua: OpcUaSection) -> Iterator[tuple[tuple[str, ...], str, Kind]]:
    """The key, tank and kind of each level and level setpoint."""
    yield from ((("tanks", name), name, tag.kind) for name, tag in opcua.tanks.items())
    for part, use in product(("pumps", "stages"), LEVEL_KEYS):
        for name, tag in ((name, getattr(own, use)) for name, own in getattr(opcua, part).items()):
            limits = file.setpoint_limits.get(name)
            if tag and not (limits and file.level_key(name, use).startswith(part)):
                raise KeyProblem(("opcua", part, name, use), f"needs [level_setpoints.{name}]")
            if tag and limits:
                yield (part, name, use), limits.tank, tag.like(opcua.tanks[limits.tank]).kind


def _lacking_for_control(
    file: "SiteFile", opcua: OpcUaSection
) -> Iterator[tuple[tuple[str, ...], str]]:
    if file.setpoint_limits:
        keys = (file.level_key(*own) for own in product(file.setpoint_limits, LEVEL_KEYS))
        for key in (key for key in keys if key not in opcua.by_key()):
            yield (key,), "control through level setpoints needs it"
        return
    for key in (key for key in ("enable", "heartbeat") if not getattr(opcua, key)):
        yield (key,), "control needs this tag, and the PLC its logic; or use [level_setpoints]"
    for name, link in opcua.links.items():
        if not link.command_for(0):
            yield (opcua.key_of(name), "command"), "control needs it, or start and stop"
    for station in file.plant.stations:
        if (section := file.stations.get(station.name)) and section.flow_control:
            if station.name not in opcua.flow_setpoints:
                yield ("flow_setpoints", station.name), "a station with flow_control needs it"
            continue
        driven = {p for group in station.groups for state in group.states for p, _ in state.speeds}
        for pump in station.pumps:
            if (station.min_speed < 1 or pump in driven) and pump not in opcua.speeds:
                yield ("pumps", pump, "speed"), "control of a variable-speed pump needs it"
