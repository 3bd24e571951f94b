"""Even wear: of identical pumps, the least worn starts and the most worn stops."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.plant import Station
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule

DEARER = 0.001
"""In a model, twins differ a little by their pipes. A swap may cost this share more."""
ROTATED_SHARES = (1.0, 0.4, 0.1)
"""Of the horizon. The difference adds up, so where it breaks a limit a shorter part is tried."""


def evened(problem: Problem, schedule: Schedule) -> Schedule:
    """As many of each set of twins run as before. A set stays as it is if a limit would suffer."""
    outcome = evaluate(problem, schedule)
    for twins in _twins(problem):
        twins = [pump for pump in twins if all(hold.link != pump for hold in problem.holds)]
        if len(twins) < 2:
            continue
        for share in ROTATED_SHARES if problem.hydraulics else ROTATED_SHARES[:1]:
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


def _twins(problem: Problem) -> Iterator[list[str]]:
    if problem.hydraulics:
        from mpcd_models.hydraulics.pumps import pump_houses  # other sites need no EPANET

        drives = {station.name: station.min_speed for station in problem.plant.stations}
        # A valve that goes with one pump makes it unlike any other.
        leaders = {valve.follows for valve in problem.hydraulics.network.valves}
        for house in pump_houses(problem.hydraulics.network):
            kinds: dict[str, list[str]] = {}
            for pump in (pump for pump in house if pump.name not in leaders):
                kinds.setdefault(f"{pump.curve} {pump.water_kw} {drives[pump.name]}", []).append(
                    pump.name
                )
            yield from kinds.values()
        return
    for station in problem.plant.stations:
        first = {pump: pump for pump in station.pumps}
        for a, b in combinations(station.pumps, 2):
            if first[b] == b and _table(station, {}) == _table(station, {a: b, b: a}):
                first[b] = first[a]
        yield from (
            [p for p in station.pumps if first[p] == lead] for lead in dict.fromkeys(first.values())
        )


def _table(station: Station, renamed: dict[str, str]) -> set[frozenset[object]]:
    return {
        frozenset(
            (
                frozenset(renamed.get(pump, pump) for pump in state.pumps),
                state.flow_m3h,
                state.power_kw,
            )
            for state in group.states
        )
        for group in station.groups
    }


def _rotated(problem: Problem, schedule: Schedule, twins: list[str], until_s: float) -> Schedule:
    past, edges_s, values = problem.past, schedule.settings.edges_s, schedule.settings.values.copy()
    columns = [schedule.links.index(pump) for pump in twins]
    least_s = problem.plant.least_s[:, [problem.plant.pumps.index(pump) for pump in twins]]
    hours: Floats = np.array([past.run_h.get(pump, 0.0) if past else 0.0 for pump in twins])
    on = np.array([pump in past.running for pump in twins]) if past else values[0, columns] > 0
    switched_s = np.array(
        [past.switched_s.get(pump, -np.inf) if past else -np.inf for pump in twins]
    )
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
