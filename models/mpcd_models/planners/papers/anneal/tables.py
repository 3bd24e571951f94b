"""Annealing on tables of states: by whole steps, and then a descent by quarters of an hour."""

from dataclasses import replace

import numpy as np

from mpcd_models.planners import level_control
from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.papers.anneal.cooling import WORTHWHILE, anneal
from mpcd_models.planners.papers.anneal.model import Part, fits
from mpcd_models.planners.papers.anneal.posing import posed_model
from mpcd_models.planners.papers.anneal.walk import Pace, Walk
from mpcd_models.planners.tables.plant import TablePlant
from mpcd_models.problem import Problem
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.schedule import Schedule

EFFORTS = (1, 2, 4, 8)
"""Annealing is repeated with chains so many times longer, while it gains or a limit is broken."""


def best_schedule(problem: Problem, pace: Pace) -> Schedule:
    """Starts from the last plan, or else from level control."""
    finer = problem.rules.grid_s < np.diff(problem.edges_s).max() and fits(problem, 4)
    start, before_s = problem.previous or level_control.plan(problem).schedule, pace.deadline()
    plant, walk = _walk(replace(problem, previous=start), pace, whole_steps=True)
    making_s, until = before_s - pace.deadline(), pace.after(0.8 if finer else 1)
    for effort in EFFORTS:
        before = walk.merit
        anneal(walk, pace.after(0.7, until) if effort == 1 else until, effort)
        enough = WORTHWHILE * abs(walk.best_parts[Part.COST])
        done = walk.best_parts[1:].sum() <= 1e-3 * enough, before - walk.merit <= enough
        if pace.left() <= until or (any if problem.effort.stop_early else all)(done):
            break
    # Making a model cannot be interrupted, and that of the quarters takes several times as long.
    if finer and pace.left() and pace.deadline() > 8 * making_s:
        start, fine = plant.schedule(walk.by_group), replace(problem.effort, fine=True)
        plant, walk = _walk(replace(problem, previous=start, effort=fine), pace, whole_steps=False)
        walk.descend(0)
    return plant.schedule(walk.by_group)


def _walk(problem: Problem, pace: Pace, whole_steps: bool) -> tuple[TablePlant, Walk]:
    plant = TablePlant(Horizon(problem, limits_of(problem)), list)
    return plant, Walk(*posed_model(plant.linear, whole_steps), pace)
