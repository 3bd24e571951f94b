"""Planners by name. Each is imported only when it is asked for."""

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, cast

from mpcd_models.errors import InputError, suggest

if TYPE_CHECKING:
    from mpcd_models.problem import Deadline, Plan, Planner, Problem

METHODS = {
    "milp": "mpcd_models.planners.milp",
    "lp": "mpcd_models.planners.city",
    "lp-stations": "mpcd_models.planners.city.by_station",
    "level": "mpcd_models.planners.level_control",
}
DEFAULT_METHOD = "milp"


def known_method(name: str) -> str:
    if name not in METHODS:
        raise InputError(f'unknown method "{name}"; {suggest(name, METHODS)}')
    return name


def planner(name: str) -> "Planner":
    from mpcd_models.wear import evened

    method = cast("Planner", import_module(METHODS[known_method(name)]).plan)

    def plan(problem: "Problem", deadline: "Deadline") -> "Plan":
        made = method(problem, deadline)
        return (
            replace(made, schedule=evened(problem, made.schedule))
            if problem.rules.even_wear
            else made
        )

    return plan
