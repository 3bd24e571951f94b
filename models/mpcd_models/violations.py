"""The limits that a schedule can break, each named in the operator's words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.hydraulics.network import LEVEL_TOLERANCE_M, Hydraulics
from mpcd_models.mass_balance import running_sets
from mpcd_models.operating_rules import excesses
from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, during
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.run_times import owed_s, spells, switch_edges
from mpcd_models.rules.turnover import daily_turnover
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Service, Trajectory

TURNOVER_TOLERANCE = 0.0005


@dataclass(frozen=True)
class Violation:
    kind: str
    subject: str
    message: str


def tank_bounds_m3(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """The least and the most that each tank may ever hold, and the least at the end."""
    plant, never_full = problem.plant, problem.rules.never_full
    if not (hydraulics := problem.hydraulics):
        top_m3 = plant.max_m3 + (-TOLERANCE_M3 if never_full else TOLERANCE_M3)
        return plant.min_m3 - TOLERANCE_M3, top_m3, problem.end_m3 - TOLERANCE_M3
    # EPANET shuts a tank at its floor and top. To touch the floor is to run dry; to rest full is
    # no fault, since the water goes elsewhere.
    rows = []
    for tank, built, end_m3 in zip(
        plant.tanks, hydraulics.network.tanks, problem.end_m3, strict=True
    ):
        low_m3 = tank.raised(tank.min_m3, LEVEL_TOLERANCE_M)
        high_m3 = tank.raised(tank.max_m3, -LEVEL_TOLERANCE_M)
        rows.append(
            (
                -np.inf if tank.name in hydraulics.may_empty else low_m3,
                high_m3 if never_full or tank.max_m3 < built.max_m3 else np.inf,
                tank.raised(end_m3, -LEVEL_TOLERANCE_M) if np.isfinite(end_m3) else end_m3,
            )
        )
    low, high, end = np.array(rows).T
    return low, high, end


def planned_top_m3(problem: Problem) -> Floats:
    """The most that a planner on tables of states lets each tank hold."""
    return problem.plant.max_m3 - 2 * TOLERANCE_M3 * problem.rules.never_full


def violations(problem: Problem, schedule: Schedule, run: Trajectory) -> Iterator[Violation]:
    yield from _tanks(problem, run)
    yield from _sources(problem, run)
    yield from operating_rules(problem, run)
    yield from _switching(problem, schedule, run)
    yield from _holds(problem, schedule)
    if problem.plant.min_down_up_s.any():
        yield from _run_times(problem, schedule)
    if problem.hydraulics and run.service:
        yield from _service(problem.hydraulics, run, run.service)
    else:
        yield from _combinations(problem, run)


def _tanks(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    def shown(tank: Tank, volume_m3: float) -> str:
        by_level = problem.hydraulics is not None
        return f"{tank.shape.level_m(volume_m3):.3f} m" if by_level else f"{volume_m3:.1f} m3"

    low_m3, high_m3, end_m3 = tank_bounds_m3(problem)
    for k, tank in enumerate(problem.plant.tanks):
        volume_m3, name = run.volume_m3[:, k], tank.name
        lowest_m3, highest_m3 = volume_m3.min(), volume_m3.max()
        if lowest_m3 < low_m3[k]:
            reached, limit = shown(tank, lowest_m3), shown(tank, tank.min_m3)
            text = f"falls to {reached}, below its minimum of {limit}"
            text = "runs empty" if lowest_m3 > tank.min_m3 - TOLERANCE_M3 else text
            yield Violation("tank_low", name, f"tank {name} {text}")
        if highest_m3 > high_m3[k]:
            reached, limit = shown(tank, highest_m3), shown(tank, tank.max_m3)
            text = f"rises to {reached}, above its maximum of {limit}"
            text = "fills to the top" if highest_m3 < tank.max_m3 + TOLERANCE_M3 else text
            yield Violation("tank_high", name, f"tank {name} {text}")
        if volume_m3[-1] < end_m3[k]:
            reached, limit = shown(tank, volume_m3[-1]), shown(tank, problem.end_m3[k])
            text = f"ends at {reached}, below its target of {limit}"
            yield Violation("tank_end", name, f"tank {name} {text}")


def _sources(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for source, flow in zip(problem.plant.sources, run.source_m3h.max(axis=0), strict=True):
        if flow > source.max_flow_m3h + TOLERANCE_M3:
            text = f"gives {flow:.1f} m3/h, above its limit of {source.max_flow_m3h:.1f} m3/h"
            yield Violation("source_flow", source.name, f"source {source.name} {text}")


def operating_rules(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    """Each tank, source or cap is named once for each kind of rule, at its worst."""
    worst: dict[tuple[str, str], tuple[float, str]] = {}
    for kind, subject, excess, text in excesses(problem, run):
        worst[kind, subject] = max(worst.get((kind, subject), (0, "")), (excess, text))
    for (kind, subject), (excess, text) in worst.items():
        if excess > TOLERANCE_M3:
            yield Violation(kind, subject, text)
    yield from _turnover(problem, run)


def _turnover(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for k, tank in enumerate(problem.plant.tanks):
        shares = daily_turnover(problem, run, k) if tank.min_turnover else np.ones(0)
        if shares.min(initial=1) < tank.min_turnover - TURNOVER_TOLERANCE:
            text = f"turns over {shares.min():.1%} of its water on day {shares.argmin() + 1}"
            text += f", below its least, {tank.min_turnover:.1%}"
            yield Violation("turnover", tank.name, f"tank {tank.name} {text}")


def _switching(problem: Problem, schedule: Schedule, run: Trajectory) -> Iterator[Violation]:
    starts = problem.started(run.running).cumsum(axis=0)
    for pump, so_far in zip(problem.plant.pumps, starts.T, strict=True):
        if (so_far > problem.starts_allowed(pump, run.edges_s[:-1])).any():
            text = f"starts more than {problem.rules.max_starts} times in 24 h"
            yield Violation("starts", pump, f"pump {pump} {text}")
    off_grid = ~problem.on_grid(schedule.settings.edges_s[1:-1])
    switched = np.diff(schedule.settings.values, axis=0)[off_grid].any(axis=0)
    for link in np.array(schedule.links)[switched].tolist():
        text = f"{link} switches off the {problem.rules.grid_s // 60} min grid"
        yield Violation("grid", link, text)


def _holds(problem: Problem, schedule: Schedule) -> Iterator[Violation]:
    edges_s = schedule.settings.edges_s
    for hold in problem.holds:
        held = during(hold.from_s, hold.until_s, edges_s)
        settings = schedule.settings.values[held, schedule.links.index(hold.link)]
        if not np.allclose(settings, hold.setting):
            how = {0.0: "off", 1.0: "on"}.get(hold.setting, f"at speed {hold.setting:g}")
            text = f"{hold.link} is held {how}, but the schedule changes it"
            yield Violation("hold", hold.link, text)


def _run_times(problem: Problem, schedule: Schedule) -> Iterator[Violation]:
    plant, past, edges_s = problem.plant, problem.past, schedule.settings.edges_s
    for p, (pump, until_s) in enumerate(zip(plant.pumps, owed_s(problem), strict=True)):
        on = schedule.settings.values[:, schedule.links.index(pump)] > 0
        short = [(s.running, s.length_s) for s in spells(problem, p, edges_s, on) if s.short]
        switches_s = edges_s[switch_edges(problem, p, on)]
        if past and (switches_s < until_s).any():
            short.append((pump in past.running, switches_s[0] - past.switched_s[pump]))
        for running, length_s in dict(sorted(short, reverse=True)).items():
            what, least_s = "run" if running else "rest", plant.min_down_up_s[int(running), p]
            text = f"{what}s for {length_s / 60:.4g} min, below its minimum of {least_s / 60:g} min"
            yield Violation(f"min_{what}", pump, f"pump {pump} {text}")


def _combinations(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for station, sets, _ in running_sets(problem.plant, run.running):
        for running in sets:
            if not station.allows(running):
                pumps = " + ".join(pump for pump in station.pumps if pump in running)
                text = f"station {station.name} has no state {pumps}"
                yield Violation("combination", station.name, text)


def _service(hydraulics: Hydraulics, run: Trajectory, service: Service) -> Iterator[Violation]:
    lowest = service.pressure_m.min(axis=0).tolist()
    for (node, floor_m), lowest_m in zip(hydraulics.min_pressure_m.items(), lowest, strict=True):
        if lowest_m < floor_m - LEVEL_TOLERANCE_M:
            text = f"node {node} falls to {lowest_m:.2f} m of pressure, below {floor_m:.2f} m"
            yield Violation("pressure", node, text)
    seconds = np.diff(run.edges_s) @ service.dead_head
    for pump, dead_s in zip(hydraulics.network.pumps, seconds, strict=True):
        if dead_s > hydraulics.dead_head_allowed_s.get(pump.name, 0):
            text = f"pump {pump.name} runs without flow for {dead_s} s"
            yield Violation("dead_head", pump.name, text)
