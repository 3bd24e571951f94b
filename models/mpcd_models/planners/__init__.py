"""Planners by name. Each is imported only when it is asked for.

`METHODS` names the module of each method. Beside those:

    linear                  the default method's planner, and `memory` what it keeps
    tables, network         its two front ends, which make a site into a linear plant
    one_tank                a site with one tank as a table, for `dp` and `faa`
    fallback                level control, where it is safer than the plan
    even_wear               identical pumps take turns
"""

from dataclasses import replace
from functools import partial
from importlib import import_module
from inspect import signature
from typing import TYPE_CHECKING, cast

from mpcd_models.errors import InputError, suggest

if TYPE_CHECKING:
    from mpcd_models.problem import Deadline, Plan, Planner, Problem

METHODS = {
    "milp": "mpcd_models.planners.milp",
    "lp": "mpcd_models.planners.papers.toronto",
    "lp-stations": "mpcd_models.planners.papers.toronto.by_station",
    "progressive": "mpcd_models.planners.papers.progressive",
    "dp": "mpcd_models.planners.papers.dp",
    "faa": "mpcd_models.planners.papers.faa",
    "anneal": "mpcd_models.planners.papers.anneal",
    "ielgp": "mpcd_models.planners.papers.ielgp",
    "aefa": "mpcd_models.planners.papers.aefa",
    "level": "mpcd_models.planners.level_control",
}
DEFAULT_METHOD = "milp"


def known_method(name: str) -> str:
    if name not in METHODS:
        raise InputError(f'unknown method "{name}"; {suggest(name, METHODS)}')
    return name


def unsuited(name: str, problem: "Problem") -> str | None:
    """Why the method cannot plan this, in the words of its module's `objection`, if it has one."""
    objection = getattr(import_module(METHODS[known_method(name)]), "objection", None)
    reason = objection and objection(problem)
    return f'method "{name}" {reason}' if reason else None


def check_suited(name: str, problem: "Problem") -> None:
    if reason := unsuited(name, problem):
        raise InputError(f'{reason}; "{DEFAULT_METHOD}" plans any site')


def planner(name: str) -> "Planner":
    """The planner of a method. Keep it between plans, since it remembers its Pyomo models."""
    from mpcd_models.hydraulics.problems import with_boosters_held
    from mpcd_models.planners.even_wear import evened
    from mpcd_models.planners.fallback import no_worse_than_level_control

    method = cast("Planner", import_module(METHODS[known_method(name)]).plan)
    if "memory" in signature(method).parameters:
        from mpcd_models.planners.memory import Memory  # other methods need no Pyomo

        method = partial(method, memory=Memory())  # type: ignore[call-arg]

    def plan(problem: "Problem", deadline: "Deadline") -> "Plan":
        check_suited(name, problem)
        problem = with_boosters_held(problem)
        made = method(problem, deadline)
        # A search on a model has had the own controls among its candidates.
        made = made if problem.hydraulics else no_worse_than_level_control(problem, made)
        if problem.rules.even_wear:
            return replace(made, schedule=evened(problem, made.schedule))
        return made

    return plan
