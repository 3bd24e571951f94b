"""The checks that tie meters, zones and dated rules to the rest of a site file."""

from collections import Counter
from typing import TYPE_CHECKING

from mpcd.site.fields import KeyProblem, refer

if TYPE_CHECKING:
    from mpcd.site.schema import SiteFile


def check_meters(file: "SiteFile") -> None:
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


def check_zones(file: "SiteFile") -> None:
    shares = Counter[str]()
    for name, zone in file.zones.items():
        if file.network:
            raise KeyProblem(("zones",), "come from the model, with or without storage; remove it")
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


def check_dated_rules(file: "SiteFile") -> None:
    for i, work in enumerate(file.maintenance):
        for pump in work.pumps:
            refer(("maintenance", i, "pumps"), pump, "pump", file.plant.pumps)
    for i, event in enumerate(file.demand_response):
        for name in event.stations:
            known = [station.name for station in file.plant.stations]
            refer(("demand_response", i, "stations"), name, "station", known)
