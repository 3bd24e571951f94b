"""The one judge: any schedule in; levels, an itemised bill and violations out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory, simulate

TOLERANCE_M3 = 0.1
"""Less than any level sensor resolves, more than a solver's rounding."""


@dataclass(frozen=True)
class Charge:
    station: str
    item: str
    quantity: float
    unit: str
    cost: float


@dataclass(frozen=True)
class Violation:
    kind: str
    subject: str
    message: str


@dataclass(frozen=True)
class Outcome:
    schedule: Schedule
    trajectory: Trajectory
    bill: tuple[Charge, ...]
    starts: dict[str, int]
    violations: tuple[Violation, ...]

    @property
    def cost(self) -> float:
        return sum(charge.cost for charge in self.bill)

    @property
    def kwh(self) -> float:
        return float(self.trajectory.hours @ self.trajectory.power_kw.sum(axis=1))

    @property
    def peak_kw(self) -> float:
        return float(self.trajectory.power_kw.sum(axis=1).max())


def evaluate(problem: Problem, schedule: Schedule) -> Outcome:
    run = simulate(problem, schedule)
    started = _started(problem, run)
    starts = dict(zip(problem.plant.pumps, started.sum(axis=0).tolist(), strict=True))
    violations = (
        *_tank_violations(problem, run),
        *_source_violations(problem, run),
        *_pump_violations(problem, run, started),
    )
    return Outcome(schedule, run, tuple(_bill(problem, run, starts)), starts, violations)


def _started(problem: Problem, run: Trajectory) -> Bools:
    """[interval, pump]"""
    before = np.roll(run.running, 1, axis=0)
    if problem.past:
        before[0] = [pump in problem.past.running for pump in problem.plant.pumps]
    return run.running & ~before


def _bill(problem: Problem, run: Trajectory, starts: dict[str, int]) -> Iterator[Charge]:
    kwh = run.power_kw * run.hours[:, None]
    costs = (kwh * problem.prices.mean_over(run.edges_s)).sum(axis=0)
    for i, station in enumerate(problem.plant.stations):
        yield Charge(station.name, "energy", float(kwh[:, i].sum()), "kWh", float(costs[i]))
        if station.start_cost:
            count = sum(starts[pump] for pump in station.pumps)
            yield Charge(station.name, "starts", count, "starts", count * station.start_cost)


def _tank_violations(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    for k, tank in enumerate(problem.plant.tanks):
        volume_m3, name = run.volume_m3[:, k], tank.name
        if (lowest := volume_m3.min()) < tank.min_m3 - TOLERANCE_M3:
            text = f"falls to {lowest:.1f} m3, below its minimum of {tank.min_m3:.1f} m3"
            yield Violation("tank_low", name, f"tank {name} {text}")
        if (highest := volume_m3.max()) > tank.max_m3 + TOLERANCE_M3:
            text = f"rises to {highest:.1f} m3, above its maximum of {tank.max_m3:.1f} m3"
            yield Violation("tank_high", name, f"tank {name} {text}")
        elif problem.rules.never_full and highest > tank.max_m3 - TOLERANCE_M3:
            yield Violation("tank_high", name, f"tank {name} fills to the top")
        if volume_m3[-1] < problem.end_m3[k] - TOLERANCE_M3:
            text = f"ends at {volume_m3[-1]:.1f} m3, below its target of {problem.end_m3[k]:.1f} m3"
            yield Violation("tank_end", name, f"tank {name} {text}")


def _source_violations(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    drawn_m3h = (run.flow_m3h @ problem.plant.from_sources).max(axis=0)
    for source, flow in zip(problem.plant.sources, drawn_m3h, strict=True):
        if flow > source.max_flow_m3h + TOLERANCE_M3:
            text = f"gives {flow:.1f} m3/h, above its limit of {source.max_flow_m3h:.1f} m3/h"
            yield Violation("source_flow", source.name, f"source {source.name} {text}")


def _pump_violations(problem: Problem, run: Trajectory, started: Bools) -> Iterator[Violation]:
    plant, seconds = problem.plant, run.edges_s[:-1]
    for on in np.unique(run.running, axis=0):
        running = {pump for pump, is_on in zip(plant.pumps, on, strict=True) if is_on}
        for station in plant.stations:
            if not station.allows(running):
                pumps = " + ".join(pump for pump in station.pumps if pump in running)
                text = f"station {station.name} has no state {pumps}"
                yield Violation("combination", station.name, text)
    switched = np.diff(run.running, axis=0) & ~problem.on_grid(seconds[1:])[:, None]
    for i, pump in enumerate(plant.pumps):
        if (started[:, i].cumsum() > problem.starts_allowed(pump, seconds)).any():
            text = f"starts more than {problem.rules.max_starts} times in 24 h"
            yield Violation("starts", pump, f"pump {pump} {text}")
        if switched[:, i].any():
            text = f"switches off the {problem.rules.grid_s // 60} min grid"
            yield Violation("grid", pump, f"pump {pump} {text}")


def refill_cost(problem: Problem, outcome: Outcome, reference: Outcome) -> float:
    """What it would cost to restore the water that `outcome` took from store; negative for a gain.

    Water is valued at what `reference` paid, on average, to bring it into each tank.
    """
    drawn_m3 = problem.initial_m3 - outcome.trajectory.volume_m3[-1]
    return float(drawn_m3 @ _water_value(problem, reference))


def _water_value(problem: Problem, reference: Outcome) -> Floats:
    """A tank's water carries its stations' bills and the value of the water that they drew."""
    plant, run = problem.plant, reference.trajectory
    pumped_m3 = run.hours @ run.flow_m3h
    bills = [sum(c.cost for c in reference.bill if c.station == s.name) for s in plant.stations]
    feeds = plant.into_tanks > 0
    balance = feeds.T @ (pumped_m3[:, None] * plant.into_tanks)
    return np.asarray(np.linalg.lstsq(balance, feeds.T @ np.array(bills))[0])
