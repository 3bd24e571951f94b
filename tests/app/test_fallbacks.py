"""Which plan stands in when the solver gives none."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from mpcd.control.fallbacks import best_plan
from mpcd.control.worker import PlannerError
from mpcd_models.planners import level_control
from mpcd_models.problem import Rules
from mpcd_models.schedule import Schedule
from sites import ONE_PUMP, problem
from table_problems import KINDS

DAY = problem(ONE_PUMP, [20] * 6, [1, 2] * 3, 50)


class Crashes:
    method = "milp"

    async def plan(self, posed, time_limit_s):
        raise PlannerError("the planner crashed")


class FindsNothing:
    method = "milp"

    async def plan(self, posed, time_limit_s):
        return level_control.plan(posed)


@pytest.mark.parametrize("worker", [Crashes(), FindsNothing()], ids=["crash", "no time"])
@pytest.mark.parametrize(
    ("posed", "planner"),
    [
        (DAY, "faa"),
        (replace(DAY, end_m3=np.array([99.0])), "faa"),
        (replace(DAY, rules=Rules(max_starts=9)), "level"),
        (problem(ONE_PUMP, [20, 20, 20, 20, 20, 200], [1] * 6, 50), "level"),
        (replace(DAY, initial_m3=np.array([2.0]), margin_m3=np.array([20.0])), "level"),
    ],
    ids=["safe", "short of the end target", "unsuited", "runs dry", "at its limit"],
)
def test_flow_allocation_comes_before_level_control_if_it_is_safe(worker, posed, planner):
    found = asyncio.run(best_plan(posed, worker, 1))
    assert (found.plan.planner, found.fallback) == (planner, "heuristic")
    assert found.outcome.schedule is found.plan.schedule
    assert found.fault


@pytest.mark.parametrize(
    ("peak", "initial_m3", "fallback"),
    [(True, 80.0, "last_plan"), (True, 40.0, "heuristic"), (False, 80.0, "last_plan")],
    ids=["under a peak charge", "it would run dry", "without one"],
)
def test_a_solver_out_of_time_sets_no_peak_while_the_last_plan_is_safe(peak, initial_m3, fallback):
    idle = Schedule.from_steps(DAY.plant.pumps, DAY.edges_s[:4], np.zeros((3, 1)))
    posed = replace(DAY, initial_m3=np.array([initial_m3]), previous=idle)
    posed = KINDS["peak of one station"](posed, max) if peak else posed
    found = asyncio.run(best_plan(posed, FindsNothing(), 1))
    assert found.fallback == fallback
    assert found.fault == "the solver found nothing as safe as level control in its time"
    assert (found.plan.schedule is idle) == (fallback == "last_plan")


def test_a_site_that_asks_for_level_control_gets_it():
    worker = FindsNothing()
    worker.method = "level"
    found = asyncio.run(best_plan(DAY, worker, 1))
    assert (found.plan.planner, found.fallback) == ("level", None)


def test_a_missed_end_target_is_no_fault_of_a_controllers_plan():
    posed = replace(DAY, end_m3=np.array([99.0]))
    worker = FindsNothing()
    worker.method = "level"
    found = asyncio.run(best_plan(KINDS["peak of one station"](posed, max), worker, 1))
    assert found.outcome.trajectory.volume_m3[-1, 0] < 98 and found.outcome.violations == ()
