"""The one judge: any schedule in; levels, an itemised bill and violations out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models import mass_balance
from mpcd_models.billing.bill import electricity
from mpcd_models.billing.charge import Charge
from mpcd_models.billing.water_contract import WaterContract
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Profile
from mpcd_models.rules import losses
from mpcd_models.rules.catalogue import violations
from mpcd_models.rules.priorities import Violation
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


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
    """Simulate a schedule, and give its levels, its bill and the limits that it breaks.

    Args:
        problem: The plant, demand, prices and rules. An EPANET model is run once, without a break.
        schedule: The settings of every pump and valve, from the problem's start.
    """
    if problem.hydraulics:
        from mpcd_models.hydraulics.run import simulate  # sites without a model need no EPANET

        return judge(problem, schedule, simulate(problem, schedule))
    return judge(problem, schedule, mass_balance.simulate(problem, schedule))


def modelled(problem: Problem, schedule: Schedule) -> Trajectory:
    """What the site's figures make of recorded pump runs, however far that is from the records."""
    if problem.hydraulics:
        return evaluate(problem, schedule).trajectory
    return mass_balance.unbounded(problem, schedule)


def judge(
    problem: Problem, schedule: Schedule, run: Trajectory, own_lost_m3: Floats | None = None
) -> Outcome:
    """Bill and check a run. `own_lost_m3`, what a model's own controls lose, saves a run of
    them."""
    counts = problem.started(run.running).sum(axis=0).tolist()
    starts = dict(zip(problem.plant.pumps, counts, strict=True))
    broken = tuple(violations(problem, schedule, run))
    if losses.excess_m3(run, np.zeros(2)).any():
        from mpcd_models.hydraulics.run import own_losses_m3  # sites without a model lose nothing

        own_lost_m3 = own_losses_m3(problem) if own_lost_m3 is None else own_lost_m3
        broken += tuple(losses.check(run, own_lost_m3))
    return Outcome(schedule, run, tuple(_bill(problem, run, starts)), starts, broken)


def _bill(problem: Problem, run: Trajectory, starts: dict[str, int]) -> Iterator[Charge]:
    plant = problem.plant
    names = [station.name for station in plant.stations]
    power_kw = Profile(run.edges_s, run.power_kw)
    yield from electricity(names, problem.meters, power_kw, problem.prices)
    for station in plant.stations:
        if station.start_cost:
            count = sum(starts[pump] for pump in station.pumps)
            cost = count * station.start_cost
            yield Charge(station.name, "starts", "starts", count, "starts", cost)
    drawn_m3 = run.hours @ np.maximum(run.source_m3h, 0)
    contracts = {contract.source: contract for contract in problem.rules_of(WaterContract)}
    for j, (source, m3) in enumerate(zip(plant.sources, drawn_m3.tolist(), strict=True)):
        contract = contracts.get(j)
        if source.cost_per_m3 or contract:
            cost = m3 * source.cost_per_m3 + (contract.cost_of_steps(run) if contract else 0)
            yield Charge(source.name, "water", "water", m3, "m3", cost)
        if contract and contract.owed:
            periods = contract.periods_in(int(run.edges_s[-1]))
            yield Charge(
                source.name, "fixed", "take-or-pay", periods, "periods", periods * contract.owed
            )


def refill_cost(problem: Problem, end_m3: Floats, reference: Outcome) -> float:
    """What it would cost to restore the starting volumes from `end_m3`; negative for a gain.

    Water is valued at what `reference` paid, on average, to bring it into each zone.
    """
    drawn_m3 = problem.initial_m3 - end_m3
    return float(drawn_m3 @ problem.plant.zone_of_tanks @ mean_cost_per_m3(problem, reference))


def mean_cost_per_m3(problem: Problem, reference: Outcome) -> Floats:
    """By zone: the bills of its stations, and the value of the water that they drew, per m3."""
    plant, run = problem.plant, reference.trajectory
    pumped_m3 = run.hours @ run.flow_m3h
    kwh = run.hours @ run.power_kw
    bills = np.zeros(len(kwh))
    payers = {s.name: [i] for i, s in enumerate(plant.stations)}
    meters = {meter.name: list(meter.stations) for meter in problem.meters}
    # Peaks and fixed charges would not change for a little more water.
    for charge in reference.bill:
        if charge.kind == "water":
            own = [i for i, s in enumerate(plant.stations) if s.draws_from == charge.subject]
            bills[own] += charge.cost * pumped_m3[own] / (charge.quantity or np.inf)
        elif charge.kind in ("energy", "starts"):
            own = (payers if charge.item == charge.kind else meters)[charge.subject]
            bills[own] += charge.cost * kwh[own] / (kwh[own].sum() or np.inf)
    feeds = np.array([[s.feeds == zone for s in plant.stations] for zone in plant.zone_names])
    balance = feeds @ (pumped_m3[:, None] * plant.into_zones)
    # Water that came by gravity is free, and dilutes the rest.
    stored_m3 = (run.volume_m3[-1] - run.volume_m3[0]) @ plant.zone_of_tanks
    free_m3 = problem.step_demand_m3.sum(axis=0) + stored_m3 - pumped_m3 @ plant.into_zones
    balance += np.diag(np.maximum(free_m3, 0))
    return np.asarray(np.linalg.lstsq(balance, feeds @ bills)[0])
