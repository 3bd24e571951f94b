"""Two searches of one model, and the schedules that they trade."""

import time
from dataclasses import replace

import pytest

from mpcd.child import Child
from mpcd.control.deadline import in_seconds
from mpcd.studies import two_cores
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from networks import day_problem, ticks, write_town


class Knowing:
    def __init__(self, schedule):
        self.schedules, self.offered = [schedule], []
        self.offer = self.offered.append

    def take(self):
        return self.schedules.pop() if self.schedules else None


def test_a_search_without_time_still_takes_its_partners_best(tmp_path):
    posed = day_problem(write_town(tmp_path))
    good = planner("milp")(posed, ticks(2)).schedule
    alone = evaluate(posed, planner("milp")(posed, lambda: 0).schedule)
    effort = replace(posed.effort, partner=(partner := Knowing(good)))
    helped = evaluate(posed, planner("milp")(replace(posed, effort=effort), lambda: 0).schedule)
    assert helped.cost == pytest.approx(evaluate(posed, good).cost) and helped.cost < alone.cost
    assert evaluate(posed, partner.offered[-1]).cost == helped.cost


def test_the_second_process_finds_a_plan_and_is_ended(tmp_path, monkeypatch):
    def only_listening(problem, deadline):
        while deadline() > 0:
            found = problem.effort.partner.take()
            if found and not (outcome := evaluate(problem, found)).violations:
                return outcome
            time.sleep(0.05)
        return None

    def noted(serve):
        children.append(Child(serve))
        return children[-1]

    children = []
    monkeypatch.setattr(two_cores, "Child", noted)
    monkeypatch.setattr(two_cores, "cores", lambda: 2)
    monkeypatch.setattr(two_cores, "planner", lambda _: only_listening)
    assert two_cores.plan_on_two_cores("milp", day_problem(write_town(tmp_path)), in_seconds(120))
    assert [child.process.poll() for child in children] == [-9]
