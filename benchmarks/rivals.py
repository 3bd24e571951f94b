"""What an engineer would otherwise use, as further methods: python benchmarks/rivals.py plan ...

`ga` and `pso` are pymoo's, over EPANET. They get what `aefa` has: its encoding, its repair of
starts, its penalties, a cache of runs, and a first population that reaches from the model's own
controls to random schedules. `highs` and `cbc` solve the plain MILP of a one-tank site.
"""

import itertools
import logging
import sys
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpcd.cli import main
from mpcd_models.errors import InputError
from mpcd_models.planners import METHODS
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.schedule import Schedule

POPULATION, PENALTY = 60, 0.2
"""The second is a weight. It and the operators below did best of those tried, and better than
pymoo's defaults, whose moves are too small to switch a pump."""
GAP = 0.0005
"""The plain MILP may stop once it has proved what is asked of mpcd."""


def evolved(name: str, problem: Problem, deadline: Deadline) -> Plan:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    from mpcd_models.planners.network.opening import best_schedule, opened
    from mpcd_models.planners.papers.aefa.encoding import Encoding
    from mpcd_models.planners.papers.aefa.field import HIGH, LOW, Field
    from mpcd_models.planners.papers.aefa.fitness import Fitness

    with opened(problem, deadline) as (trials, base):
        if base:
            encoding, fitness, seed = Encoding(trials), Fitness(trials), problem.effort.seed
            start = encoding.position(base.timetable)
            first = Field(start, POPULATION, np.random.default_rng(seed)).positions

            def penalised(position: Any) -> float:
                cost, penalty = fitness.score(encoding.timetable(position))
                return min(cost + PENALTY * penalty, 1e30)

            search = FunctionalProblem(len(start), penalised, xl=LOW, xu=HIGH)
            if name == "ga":
                algorithm = GA(
                    POPULATION, first, mutation=PM(prob=1, prob_var=3 / len(start), eta=2)
                )
            else:
                motion = {"w": 0.73, "c1": 1.5, "c2": 1.5, "max_velocity_rate": 0.5}
                algorithm = PSO(POPULATION, first, adaptive=False, **motion)
            # Running out of time ends it.
            minimize(search, algorithm, ("n_gen", 10**9), seed=seed, copy_algorithm=False)
    return Plan(best_schedule(trials), name)


def plain_milp(name: str, problem: Problem, deadline: Deadline) -> Plan:
    """A binary for each step and joint state of the pumps."""
    plant, hours = problem.plant, problem.step_hours
    (tank,) = plant.tanks
    groups = [group for station in plant.stations for group in station.groups]
    joint = list(itertools.product(*(group.states for group in groups)))
    flow_m3h, power_kw = np.array([[(s.flow_m3h, s.power_kw) for s in j] for j in joint]).sum(1).T
    prices, steps = problem.prices.mean_over(problem.edges_s)[:, 0], range(len(hours))

    model = pyo.ConcreteModel()
    model.on = pyo.Var(steps, range(len(joint)), domain=pyo.Binary)
    model.volume_m3 = pyo.Var(steps, bounds=(tank.min_m3, tank.max_m3))
    model.volume_m3[steps[-1]].setlb(problem.end_m3[0])
    model.rows, cost = pyo.ConstraintList(), 0
    for t in steps:
        on = [model.on[t, s] for s in range(len(joint))]
        before_m3 = model.volume_m3[t - 1] if t else problem.initial_m3[0]
        gain_m3 = hours[t] * np.dot(flow_m3h, on) - problem.step_demand_m3[t, 0]
        model.rows.add(sum(on) == 1)
        model.rows.add(model.volume_m3[t] == before_m3 + gain_m3)
        cost += hours[t] * prices[t] * np.dot(power_kw, on)
    model.cost = pyo.Objective(expr=cost)

    seconds, seed = 0.95 * deadline(), problem.effort.seed + 1
    options = {
        "highs": {"time_limit": seconds, "mip_rel_gap": GAP, "random_seed": seed},
        "cbc": {"sec": seconds, "timeMode": "elapsed", "ratio": GAP, "randomCbcSeed": seed},
    }
    if not (solver := pyo.SolverFactory(name)).available(exception_flag=False):
        raise InputError(f"{name} is not installed")
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # it warns on standard output
    solver.solve(model, options=options[name])
    chosen = [joint[np.argmax([model.on[t, s].value for s in range(len(joint))])] for t in steps]
    running = [[any(p in s.pumps for s in states) for p in plant.pumps] for states in chosen]
    return Plan(Schedule.from_steps(plant.pumps, problem.edges_s, np.array(running) * 1.0), name)


if __name__ == "__main__":
    for name, plan in {
        "ga": evolved,
        "pso": evolved,
        "highs": plain_milp,
        "cbc": plain_milp,
    }.items():
        METHODS[name] = f"rival_{name}"
        sys.modules[METHODS[name]] = module = ModuleType(METHODS[name])
        vars(module)["plan"] = partial(plan, name)
    main()
