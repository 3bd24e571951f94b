"""The checks that reach across the sections of a site file."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

from mpcd.site.fields import KeyProblem, refer, under
from mpcd.site.level_setpoints import LEVEL_KEYS
from mpcd.site.network import NetworkSection
from mpcd.site.opcua import OpcUaSection
from mpcd.site.telemetry import TelemetrySection
from mpcd_adapters.units import Kind
from mpcd_models.hydraulics.network import Network

if TYPE_CHECKING:
    from mpcd.site.schema import SiteFile


def check_references(file: "SiteFile") -> None:
    if file.network and file.model:
        _check_against_model(file, file.network, file.model)
    else:
        _check_stations(file)
    if file.quality:
        file.quality.check(file.model)
    _check_meters(file)
    _check_zones(file)
    _check_dated_rules(file)
    _check_tariffs(file)
    _check_witnesses(file, "telemetry", file.telemetry)
    _check_level_setpoints(file)
    if file.opcua and file.mapped:
        _check_tags(file, file.opcua)
        _check_witnesses(file, "opcua", file.opcua)


def _check_against_model(file: "SiteFile", section: NetworkSection, model: Network) -> None:
    if file.stations:
        raise KeyProblem("stations", "come from the model; use [pumps.NAME] to say more")
    for name in file.sources:
        refer(("sources", name), name, "reservoir of the model", model.reservoirs)
    for name in section.min_pressure_at:
        refer(("network", "min_pressure_at", name), name, "node of the model", model.nodes)
    for name in file.pumps:
        refer(("pumps", name), name, "pump of the model", [pump.name for pump in model.pumps])
    named: dict[tuple[str, ...], str | None] = {
        ("pumps", name, "tariff"): pump.tariff for name, pump in file.pumps.items()
    }
    for path, tariff in {("network", "tariff"): section.tariff, **named}.items():
        if tariff is not None:
            refer(path, tariff, "tariff", file.tariffs)
    for tank, built in zip(file.plant.tanks, model.tanks, strict=True):
        if tank.min_m3 < built.min_m3 or tank.max_m3 > built.max_m3:
            raise KeyProblem(
                ("tanks", tank.name), "its limits lie outside the model's; narrow them"
            )


def _check_stations(file: "SiteFile") -> None:
    for key in ("tanks", "stations", "tariffs"):
        if not getattr(file, key):
            raise KeyProblem(key, "missing; add one, or name an EPANET model in [network]")
    if file.pumps:
        raise KeyProblem("pumps", "is for the pumps of an EPANET model; remove it")
    for name in file.sources.keys() & file.tanks.keys():
        raise KeyProblem(("sources", name), "a tank has this name too; rename one")
    for name, station in file.stations.items():
        refer(("stations", name, "to"), station.to, "tank", [*file.tanks, *file.zones])
        if station.draws_from is not None:
            known = [*file.tanks, *file.zones, *file.sources]
            refer(("stations", name, "from"), station.draws_from, "tank or source", known)
        if station.tariff is not None:
            refer(("stations", name, "tariff"), station.tariff, "tariff", file.tariffs)
    for pump, count in Counter(file.plant.pumps).items():
        if count > 1:
            owner = [s.name for s in file.plant.stations if pump in s.pumps][-1]
            raise KeyProblem(("stations", owner), f'two pumps are called "{pump}"; rename one')


def _check_meters(file: "SiteFile") -> None:
    stations, word = [s.name for s in file.plant.stations], "pump" if file.network else "station"
    metered: dict[str, str] = {}
    for name, meter in file.meters.items():
        if name in stations and meter.stations != [name]:
            raise KeyProblem(("meters", name), f"a {word} has this name too; rename one")
        if meter.tariff is not None:
            refer(("meters", name, "tariff"), meter.tariff, "tariff", file.tariffs)
        for station in meter.stations:
            refer(("meters", name, "stations"), station, word, stations)
            if station in metered:
                text = f'"{station}" is on meter {metered[station]} already'
                raise KeyProblem(("meters", name, "stations"), text)
            metered[station], own = name, file.own_section(station)
            for key in ("tariff", "power_factor"):
                if getattr(own, key) is not None:
                    raise KeyProblem(
                        (f"{word}s", station, key), f"belongs to meters.{name}; move it"
                    )
    for name, meter in file.all_meters.items():
        path = ("meters" if name in file.meters else f"{word}s", name)
        tariff = file.built_tariffs.get(meter.tariff or "")
        if not tariff and not file.network:
            raise KeyProblem((*path, "tariff"), "missing; say which tariff applies")
        if tariff and meter.power_factor is None and any(rate.kva for rate in tariff.peak_rates):
            raise KeyProblem((*path, "power_factor"), "missing; its tariff charges for kVA")


def _check_zones(file: "SiteFile") -> None:
    shares = Counter[str]()
    for name, zone in file.zones.items():
        if file.network:
            raise KeyProblem("zones", "come from the model, with or without storage; remove it")
        if name in file.tanks or name in file.sources:
            raise KeyProblem(("zones", name), "a tank or source has this name too; rename one")
        refer(("zones", name, "surplus_to"), zone.surplus_to, "tank", file.tanks)
        if all(station.to != name for station in file.stations.values()):
            raise KeyProblem(("zones", name), "no station feeds it")
        shares.update({zone.surplus_to: round(1e6 * zone.share)})
        if shares[zone.surplus_to] > 1e6:
            raise KeyProblem(
                ("zones", name, "share"), "the shares of one tank add up to more than 1"
            )


def _check_dated_rules(file: "SiteFile") -> None:
    for i, work in enumerate(file.maintenance):
        for pump in work.pumps:
            refer(("maintenance", i, "pumps"), pump, "pump", file.plant.pumps)
    for i, event in enumerate(file.demand_response):
        for name in event.stations:
            known = [station.name for station in file.plant.stations]
            refer(("demand_response", i, "stations"), name, "station", known)
    for i, row in enumerate(file.overrides):
        with under("overrides", i):
            row.build(file.site.calendar.zone).check(file)


def _check_tariffs(file: "SiteFile") -> None:
    for name in file.tariffs.keys() - set(file.station_tariffs) if file.network else ():
        raise KeyProblem(("tariffs", name), f'no pump uses it; set network.tariff = "{name}"')
    has_holidays = file.site.holidays or file.site.extra_holidays
    for name, tariff in file.built_tariffs.items():
        if tariff.holidays_as is not None and not has_holidays:
            raise KeyProblem(("tariffs", name), "prices holidays; name them in site.holidays")
    uses = {node: key for key, node in file.opcua.nodes().items()} if file.opcua else {}
    for key, section in file.series.items():
        if section.node and not file.opcua:
            raise KeyProblem((*key.path, "node"), "needs a server; add [opcua]")
        if section.node in uses:
            mend = f"is also opcua.{uses[section.node]}; give each its own tag"
            raise KeyProblem((*key.path, "node"), mend)


def _check_level_setpoints(file: "SiteFile") -> None:
    plant, key = file.plant, "level_setpoints"
    if not file.setpoint_limits:
        return
    for pump in plant.pumps:
        if not (rotas := [stages for pumps, stages in file.rotas.items() if pump in pumps]):
            raise KeyProblem((key, pump), "missing; every pump needs its limits")
        if len(rotas) > 1:
            raise KeyProblem(
                (key, rotas[1][0]), f"shares {pump} with {rotas[0][0]}, but not all pumps"
            )
    for pumps, stages in (rota for rota in file.rotas.items() if len(rota[0]) > 1):
        if len(stages) > len(pumps) or len({file.setpoint_limits[s].tank for s in stages}) > 1:
            raise KeyProblem((key, stages[-1]), "give at most one stage for each pump, on one tank")
        if not file.network and not any(set(s.pumps) == set(pumps) for s in plant.stations):
            raise KeyProblem((key, stages[0], "pumps"), "must be all the pumps of one station")
    unsteerable = {
        "a zone without storage": plant.direct_zones,
        "a model's valves": plant.valves,
        "a drive's speed": plant.has_drives or any(s.min_speed < 1 for s in plant.stations),
    }
    for what in (what for what, found in unsteerable.items() if found):
        raise KeyProblem(key, f"cannot steer {what}; use commands")


def _check_witnesses(file: "SiteFile", key: str, section: OpcUaSection | TelemetrySection) -> None:
    """Checks the instruments that vouch for a level: outflows, second levels and floats."""
    if section.outflows and file.network:
        raise KeyProblem((key, "outflows"), "needs tables of states, not a model; remove it")
    for name in section.outflows:
        refer((key, "outflows", name), name, "tank", file.tanks)
    placed = [(("second_levels", name), name, s.kind) for name, s in section.second_levels.items()]
    placed += [(("floats", name), f.tank, f.at[1]) for name, f in section.floats.items()]
    for path, tank, kind in placed:
        refer((key, *path), tank, "tank", file.tanks)
        _check_shape(file, (key, *path), tank, kind)


def _check_shape(file: "SiteFile", path: tuple[str, ...], tank: str, kind: Kind) -> None:
    if kind is Kind.LENGTH and not file.tanks[tank].curve:
        raise KeyProblem(path, f"is a level; add diameter or volume_curve to tanks.{tank}")


def _check_tags(file: "SiteFile", opcua: OpcUaSection) -> None:
    """[opcua] must have a tag for everything that the site and its mode need."""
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
        _check_meter_tags(file, key, set(getattr(opcua, key)))
    for name in opcua.flow_setpoints:
        stations = [name for name, station in file.stations.items() if station.flow_control]
        refer(("opcua", "flow_setpoints", name), name, "station with flow_control", stations)
    for path, tank, kind in _levels(file, opcua):
        _check_shape(file, ("opcua", *path, "unit"), tank, kind)
    for name in opcua.meters:
        refer(("opcua", "meters", name), name, "meter", file.all_meters)
    for path, why in _lacking_for_control(file, opcua) if file.control.mode == "control" else ():
        raise KeyProblem(("opcua", *path), f"missing; {why}")


def _check_meter_tags(file: "SiteFile", key: str, names: set[str]) -> None:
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
