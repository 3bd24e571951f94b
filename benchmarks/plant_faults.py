"""The faults of the soak: when they come, what they do, and which alarms they may rightly raise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from audited_plant import AuditedPlant, Distortion
from mpcd.readings import UNCONFIRMED
from mpcd.site.site import Site
from mpcd_models.estimation.faults import Instrument
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Profile
from mpcd_models.schedule import running

FAULTS_PER_DAY, LONGEST_S, LONGEST_INTERLOCK_S = 2, 6 * HOUR_S, 900
_RISKS = "running_empty", "overflowing"
PUMP_FAULTS = {
    "trip": ("unavailable", *_RISKS),
    "manual": ("unavailable", *_RISKS),
    "untold trip": ("not_following", *_RISKS),
    "bad auto tag": ("unavailable", *_RISKS),
    "no flow": ("no_flow", "bad_reading", *_RISKS),
}
LEVEL_FAULTS = dict.fromkeys(
    (
        *("no level", "zero level", "spiking level", "frozen level", "noisy stuck level"),
        *("level jumps up", "level jumps down", "forced level", "drifting level"),
    ),
    ("bad_reading", *_RISKS),
)
OTHER_FAULTS = {
    "dead meter": ("bad_reading",),
    "wrong status": ("bad_reading",),
    "interlock": ("not_following", *_RISKS),
    "deaf PLC": ("plc",),
    "double demand": ("burst", "over_limit", *_RISKS),
    "server down": ("scada",),
    "refused write": (),
    "enable off": (),
    "hung solver": ("fallback",),
    "dead solver": ("fallback",),
    "starved solver": ("fallback",),
}
ALARMS = PUMP_FAULTS | LEVEL_FAULTS | OTHER_FAULTS
"""By kind of fault, the causes of alarm that are true of it."""


@dataclass
class InjectedFault:
    kind: str
    from_s: int
    until_s: int
    pump: str
    tank: str

    @property
    def equipment(self) -> str:
        """Two faults never overlap in the same."""
        if self.kind in PUMP_FAULTS or self.kind == "interlock":
            return "pumps"
        return self.tank if self.kind in LEVEL_FAULTS else self.kind


def random_faults(site: Site, days: int, seed: int) -> list[InjectedFault]:
    """The kinds are dealt like cards, so that each comes up about as often."""
    random, plant, tags = np.random.default_rng(seed), site.plant, site.opcua
    metered = [p for station in plant.stations if station.name in tags.flows for p in station.pumps]
    watched = [*tags.second_levels, *tags.outflows]
    kinds = [kind for kind in ALARMS if watched or kind != "drifting level"]
    faults: list[InjectedFault] = []
    deck: list[str] = []
    for from_s in np.sort(random.integers(HOUR_S, days * DAY_S, FAULTS_PER_DAY * days)).tolist():
        deck = deck or random.permutation(kinds).tolist()
        kind = deck[-1]
        pump = str(
            random.choice(metered if kind in ("wrong status", "dead meter") else plant.pumps)
        )
        tank = str(random.choice(watched if kind == "drifting level" else plant.tank_names))
        length_s = random.integers(300, LONGEST_INTERLOCK_S if kind == "interlock" else LONGEST_S)
        fault = InjectedFault(kind, from_s, from_s + int(length_s), pump, tank)
        if not any(f.equipment == fault.equipment and f.until_s >= from_s for f in faults):
            faults.append(fault)
            deck.pop()
    return faults


def with_bursts(problem: Problem, faults: list[InjectedFault]) -> Problem:
    bursts = [fault for fault in faults if fault.kind == "double demand"]
    edges_s = np.union1d(
        problem.demand_m3h.edges_s, [s for f in bursts for s in (f.from_s, f.until_s)]
    )
    edges_s = edges_s[edges_s <= problem.duration_s].astype(int)
    demand_m3h = problem.demand_m3h.at(edges_s[:-1])
    for burst in bursts:
        during = (burst.from_s <= edges_s[:-1]) & (edges_s[:-1] < burst.until_s)
        demand_m3h[during, problem.plant.tank_names.index(burst.tank)] *= 2
    return replace(problem, demand_m3h=Profile(edges_s, demand_m3h))


def aim(plant: AuditedPlant, fault: InjectedFault) -> None:
    """A pump fails when it is needed: one that runs is taken, if there is one."""
    if fault.kind in PUMP_FAULTS and (on := sorted(running(plant.true_settings()))):
        fault.pump = fault.pump if fault.pump in on else on[fault.from_s % len(on)]


def strike(plant: AuditedPlant, fault: InjectedFault, begins: bool) -> None:
    """Begin or end a fault of the plant itself. The PLC has a level sensor of its own."""
    kind, pump = fault.kind, fault.pump
    if kind in LEVEL_FAULTS:
        _strike_level(plant, fault, begins)
    elif kind == "no flow":
        plant.set_dry(pump, begins)
    elif kind == "bad auto tag":
        plant.unavailable = {pump: UNCONFIRMED} if begins else {}
    elif kind in PUMP_FAULTS or kind == "interlock":
        why = {"trip": "is tripped", "manual": "is in manual"}.get(kind)
        for one in plant.problem.plant.pumps if kind == "interlock" else [pump]:
            plant.hold(one, 0.0, why) if begins else plant.release(one)
    elif kind == "wrong status":
        _distort(plant, Instrument.STATUS, pump, (lambda _: 0.0) if begins else None)
    elif kind == "dead meter":
        (station,) = (s.name for s in plant.problem.plant.stations if pump in s.pumps)
        _distort(plant, Instrument.FLOW, station, (lambda _: 0.0) if begins else None)
    elif kind == "deaf PLC":
        plant.deaf = begins
    elif kind == "enable off":
        plant.set_enabled(not begins)


def _distort(
    plant: AuditedPlant, instrument: Instrument, name: str, how: Distortion | None
) -> None:
    if how:
        plant.tags[instrument, name] = how
    else:
        plant.tags.pop((instrument, name), None)


def _strike_level(plant: AuditedPlant, fault: InjectedFault, begins: bool) -> None:
    name, began_s, random = fault.tank, plant.second, np.random.default_rng(fault.from_s)
    plant.sensors.pop(name, None)
    plant.forced.discard((Instrument.LEVEL, name))
    _distort(plant, Instrument.LEVEL, name, None)
    if not begins:
        return
    tank, held_m3 = (
        plant.problem.plant.tanks[plant.problem.plant.tank_names.index(name)],
        plant.true_m3(name),
    )
    with_noise: dict[str, Distortion] = {
        "spiking level": lambda m3: tank.raised(m3, 0.8 * (random.random() < 0.1)),
        "noisy stuck level": lambda _: held_m3,
        "level jumps up": lambda m3: tank.raised(m3, 1),
        "level jumps down": lambda m3: tank.raised(m3, -1),
        "drifting level": lambda m3: tank.raised(m3, 0.15 * (plant.second - began_s) / HOUR_S),
    }
    exact_m3 = {"no level": math.nan, "zero level": 0.0}.get(fault.kind, held_m3)
    if fault.kind in with_noise:
        plant.sensors[name] = with_noise[fault.kind]
    else:
        _distort(plant, Instrument.LEVEL, name, lambda _: exact_m3)
    if fault.kind == "forced level":
        plant.forced.add((Instrument.LEVEL, name))
