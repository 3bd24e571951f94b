"""Two searches of one model, and the schedules that they trade."""

import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest

from mpcd.control.deadline import in_seconds
from mpcd.studies import two_cores
from mpcd_models.errors import InputError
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


@pytest.fixture
def first_search(monkeypatch):
    """Replaces it, and leaves the second as it is."""

    def replaced(first):
        def either(problem, deadline):
            return (planner("milp") if problem.effort.second else first)(problem, deadline)

        monkeypatch.setattr(two_cores, "planner", lambda _: either)

    monkeypatch.setattr(two_cores, "cores", lambda: 2)
    return replaced


def children():
    return set(Path(f"/proc/self/task/{threading.get_native_id()}/children").read_text().split())


def test_the_second_process_finds_a_plan_and_is_ended(tmp_path, first_search):
    def only_listening(problem, deadline):
        assert len(children() - before) == 1
        while deadline() > 0:
            found = problem.effort.partner.take()
            if found and not (outcome := evaluate(problem, found)).violations:
                return outcome
            time.sleep(0.05)
        return None

    before = children()
    first_search(only_listening)
    assert two_cores.plan_on_two_cores("milp", day_problem(write_town(tmp_path)), in_seconds(120))
    assert children() <= before


def test_a_search_that_fails_leaves_no_process_or_file(tmp_path, monkeypatch, first_search):
    def failing(problem, deadline):
        while not problem.effort.partner.take() and deadline() > 0:
            time.sleep(0.01)
        raise InputError("no plan")

    before, scratch = children(), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    first_search(failing)
    with pytest.raises(InputError, match="no plan"):
        two_cores.plan_on_two_cores("milp", day_problem(write_town(tmp_path)), in_seconds(120))
    assert children() <= before and not list(scratch.iterdir())
