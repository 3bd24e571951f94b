"""A second EPANET file as the simulated plant, where the site's own is only a model of it."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpcd.site.network import load_network
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.network import Network
from mpcd_models.problem import Problem

SAME_SIZE = 0.01
"""The share by which a tank's volume may differ between the two files."""


def load_plant(site: Site, path: Path) -> Network:
    """Read the plant's file, and put its tanks, pumps and zones in the order of the model's."""
    if not (model := site.network):
        raise InputError(f"--plant: needs a site with an EPANET model, and {site.path} has none")
    keys = site.file.network
    assert keys
    plant = load_network(path, keys.encoding, keys.continue_unbalanced)

    def check_same(what: str, ours: Collection[str], theirs: Collection[str]) -> None:
        if lacking := [name for name in ours if name not in theirs]:
            raise InputError(f"{path}: lacks {what} {lacking[0]} of the site's model")
        if extra := [name for name in theirs if name not in ours]:
            raise InputError(f"{path}: has {what} {extra[0]}, which the site's model lacks")

    tanks, pumps = {t.name: k for k, t in enumerate(plant.tanks)}, {p.name: p for p in plant.pumps}
    check_same("tank", site.plant.tank_names, tanks)
    check_same("pump", site.plant.pumps, pumps)
    valves, sources = [v.name for v in model.valves], [s.name for s in site.plant.sources]
    check_same("link", valves, plant.links.keys() & valves)
    nodes = [*sources, *keys.min_pressure_at]
    check_same("node", nodes, plant.nodes.keys() & nodes)
    zones = {" + ".join(sorted(zone.tanks)): z for z, zone in enumerate(plant.zones)}
    check_same("the zone of", own := [" + ".join(sorted(z.tanks)) for z in model.zones], zones)
    initial_m3 = []
    for tank in model.tanks:
        built = plant.tanks[k := tanks[tank.name]]
        top_m3 = tank.shape.volume_m3(built.shape.level_m(built.max_m3))
        if not np.allclose([top_m3, built.max_m3], tank.max_m3, rtol=SAME_SIZE):
            raise InputError(f"{path}: tank {tank.name} is not the size that it is in the model")
        initial_m3.append(tank.shape.volume_m3(built.shape.level_m(plant.initial_m3[k])))
    return replace(
        plant,
        tanks=model.tanks,
        initial_m3=np.array(initial_m3),
        pumps=tuple(pumps[name] for name in site.plant.pumps),
        valves=model.valves,
        automatic=tuple(name for name in plant.automatic if name not in valves),
        zones=model.zones,
        zone_junctions=tuple(plant.zone_junctions[zones[name]] for name in own),
        zone_loads=tuple(plant.zone_loads[zones[name]] for name in own),
        level_controls={},
    )


def on_plant(site: Site, problem: Problem, plant: Network) -> Problem:
    """The problem on the plant's file, from its time 0. Prices and rules stay the site's."""
    demand_m3h = plant.demand_m3h(0, problem.duration_s)
    problem = replace(problem, demand_m3h=demand_m3h, initial_m3=plant.initial_m3)
    return replace(problem, hydraulics=site.with_pressure_limits(*site.own_run(problem, plant, 0)))
