from dataclasses import replace

import numpy as np
import pytest

from mpcd_models.evaluate import evaluate
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import Run
from mpcd_models.planners import level_control, milp
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Hold, Past, Rules
from networks import BYPASS, day_problem, write_town
from sites import ONE_PUMP, hourly, kinds, problem, station

DAY = 86400
TWINS = Plant((Tank("t", 0, 400),), (station("s", "t", ("A", 40, 4), ("B", 40, 6)),))
SHARED_RULE = """
[RULES]
RULE 1
IF TANK low LEVEL BELOW 4
THEN PUMP A STATUS IS OPEN
AND PUMP B STATUS IS OPEN
"""


def planned(posed, planner=milp):
    posed = replace(posed, effort=replace(posed.effort, iterations=10))
    return evaluate(posed, planner.plan(posed, lambda: 600).schedule)


def test_a_broken_hold_is_named():
    posed = problem(ONE_PUMP, [20] * 2, [1] * 2, 50, holds=(Hold("A", 0, 3500, 7200),))
    assert kinds(evaluate(posed, hourly(A=[1, 0]))) == {"hold"}
    assert (
        kinds(evaluate(replace(posed, holds=(Hold("A", 0, 3600, 7200),)), hourly(A=[1, 0])))
        == set()
    )


@pytest.mark.parametrize("planner", [milp, level_control])
@pytest.mark.parametrize(
    ("held", "expected", "broken"),
    [
        ({"A": 0}, {"A": 0, "B": 1}, set()),
        ({"B": 0.8}, {"A": 0, "B": 0.8}, set()),
        ({"A": 0, "B": 0}, {"A": 0, "B": 0}, {"tank_end"}),
        ({"A": 1, "B": 1}, {"A": 1, "B": 1}, {"combination"}),
    ],
)
def test_tables_plan_with_the_pumps_that_remain(planner, held, expected, broken):
    holds = tuple(Hold(pump, setting, 0, DAY) for pump, setting in held.items())
    outcome = planned(problem(TWINS, [40] * 3, [1] * 3, 150, holds=holds), planner)
    assert (outcome.schedule.at(0), kinds(outcome)) == (expected, broken)


def test_a_hold_outranks_the_grid_and_the_starts():
    past, rules = Past(frozenset("A"), {"B": [-9]}, grid_lag_s=3600), Rules(1, grid_s=7200)
    holds = Hold("A", 0, 0, DAY), Hold("B", 1, 4000, 5000)
    posed = problem(TWINS, [20] * 4, [1] * 4, 150, holds=holds, past=past, rules=rules)
    assert kinds(planned(posed)) == {"starts"}


@pytest.mark.parametrize("more", [BYPASS, SHARED_RULE])
@pytest.mark.parametrize("setting", [0, 0.9])
def test_own_controls_work_around_a_hold(tmp_path, more, setting):
    posed = day_problem(write_town(tmp_path, more=more))
    outcome = planned(replace(posed, holds=(Hold("A", setting, 100, 30000),)), level_control)
    a = outcome.schedule.settings.at(np.arange(30060, DAY, 60))[:, 0]
    assert "hold" not in kinds(outcome)
    assert 1 in a
    assert setting or outcome.schedule.settings.at(np.arange(0, 30000, 60))[:, 1].any()
    if more == BYPASS:
        assert outcome.schedule.at(9000)["bypass"] == (not setting)


def test_a_run_keeps_a_hold_through_a_change_of_control(tmp_path):
    with Project(day_problem(write_town(tmp_path)), own_controls=True) as project:
        run, seen = Run(project, own_controls=True), []
        for change in (
            lambda: run.hold({"A": 0}),
            lambda: (run.take_over(), run.switch([1, 0, 0])),
            run.hand_back,
            lambda: run.hold({}),
        ):
            change()
            run.advance(run.second + 1800)
            seen.append(run.present()[2][0])
    assert seen == [0, 0, 0, 1]


def test_the_network_planner_follows_holds_from_cycle_to_cycle(tmp_path):
    free = replace(day_problem(write_town(tmp_path, more=BYPASS)), past=Past(frozenset("A")))
    for holds in (
        [Hold("A", 0, 0, DAY)],
        [Hold("B", 0, 0, DAY), Hold("bypass", 0, 0, DAY)],
        [Hold("A", 0, 1000, 20000), Hold("C", 1, 40000, 43000), Hold("bypass", 0, 5000, 9000)],
    ):
        assert kinds(planned(replace(free, holds=tuple(holds)))) <= {"tank_end"}
    stuck = replace(free, holds=tuple(Hold(pump, 0, 0, DAY) for pump in "ABC"))
    assert not planned(stuck).trajectory.running.any()
