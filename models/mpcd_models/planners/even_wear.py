"""Even wear: of identical pumps, the least worn starts and the most worn stops."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.network import Network
from mpcd_models.plant import Plant, State, Station
from mpcd_models.problem import Past, Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule, running

DEARER = 0.001
"""In a model, twins differ a little by their pipes. A swap may cost this share more."""
ROTATED_SHARES = (1.0, 0.4, 0.1)
"""Shares of the horizon in which twins are swapped. If that breaks a limit, the next is tried."""


def evened(problem: Problem, schedule: Schedule) -> Schedule:
    """The schedule with twins swapped to even their hours, wherever no limit suffers by it."""
    plant, model, outcome = problem.plant, problem.hydraulics, evaluate(problem, schedule)
    for twins in _twins_in_model(plant, model.network) if model else _twins_in_tables(plant):
        twins = [pump for pump in twins if all(hold.link != pump for hold in problem.holds)]
        if len(twins) < 2:
            continue
        for share in ROTATED_SHARES if model else ROTATED_SHARES[:1]:
            rotated = _rotated(problem, outcome.schedule, twins, share * problem.duration_s)
            try:
                tried = evaluate(problem, rotated)
            except InputError:
                continue
            before, after = ({(v.kind, v.subject) for v in o.violations} for o in (outcome, tried))
            if after <= before and tried.cost <= outcome.cost + DEARER * abs(outcome.cost):
                outcome = tried
                break
    return outcome.schedule


def _twins_in_model(plant: Plant, network: Network) -> Iterator[list[str]]:
    from mpcd_models.hydraulics.pumps import pump_houses  # other sites need no EPANET

    min_speed = {station.name: station.min_speed for station in plant.stations}
    # A valve that goes with one pump makes it unlike any other.
    leaders = {valve.follows for valve in network.valves}
    for house in pump_houses(network):
        kinds: dict[str, list[str]] = {}
        for pump in (pump for pump in house if pump.name not in leaders):
            kind = f"{pump.curve} {pump.water_kw} {min_speed[pump.name]}"
            kinds.setdefault(kind, []).append(pump.name)
        yield from kinds.values()


def _twins_in_tables(plant: Plant) -> Iterator[list[str]]:
    """Two pumps are twins if their station's tables stay the same when they swap names."""
    for station in plant.stations:
        first = {pump: pump for pump in station.pumps}
        for a, b in combinations(station.pumps, 2):
            if first[b] == b and _tables(station, {}) == _tables(station, {a: b, b: a}):
                first[b] = first[a]
        for lead in dict.fromkeys(first.values()):
            yield [pump for pump in station.pumps if first[pump] == lead]


def _tables(station: Station, names: dict[str, str]) -> set[frozenset[State]]:
    def renamed(state: State) -> State:
        pumps = frozenset(names.get(pump, pump) for pump in state.pumps)
        speeds = frozenset((names.get(pump, pump), speed) for pump, speed in state.speeds)
        return replace(state, pumps=pumps, speeds=speeds)

    return {frozenset(map(renamed, group.states)) for group in station.groups}


def _rotated(problem: Problem, schedule: Schedule, twins: list[str], until_s: float) -> Schedule:
    edges_s, values = schedule.settings.edges_s, schedule.settings.values.copy()
    columns = [schedule.links.index(pump) for pump in twins]
    least_s = problem.plant.min_down_up_s[:, [problem.plant.pumps.index(pump) for pump in twins]]
    past = problem.past or Past(running(schedule.at(0)))
    hours: Floats = np.array([past.run_h.get(pump, 0.0) for pump in twins])
    on = np.array([pump in past.running for pump in twins])
    switched_s = np.array([past.switched_s.get(pump, -np.inf) for pump in twins])
    for row, second, span_s in zip(values, edges_s, np.diff(edges_s), strict=False):
        speeds = np.sort(row[columns][row[columns] > 0])
        worn = hours if second < until_s else -row[columns]
        while on.sum() != len(speeds):
            starting = on.sum() < len(speeds)
            too_soon = second - switched_s < least_s[int(not starting)]
            free = np.flatnonzero(on != starting)
            i = free[np.lexsort((worn[free] * (1 if starting else -1), too_soon[free]))[0]]
            on[i], switched_s[i] = starting, second
        row[columns] = 0
        row[np.array(columns)[on]] = speeds
        hours += on * span_s / HOUR_S
    return Schedule.from_steps(schedule.links, edges_s, values)
