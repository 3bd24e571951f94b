"""The running plan is kept unless a new one clearly gains, so pumps do what was announced."""

from dataclasses import replace

import numpy as np

from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.schedule import Schedule

CLEAR_GAIN = 0.001
"""Of a day's cost, since the choice comes again and again."""
FULLER = 0.1
"""Of the band: so much more in a tank at its lowest is a clear gain too."""
SOON_S = 12 * HOUR_S
"""Beyond this, a plan will be replaced many times before it is run."""


def kept_or_new(problem: Problem, plan: Plan, outcome: Outcome) -> tuple[Plan, Outcome]:
    old, new = problem.previous, plan.schedule
    if plan.stable or not old or old.links != new.links or old.duration_s < SOON_S:
        return plan, outcome
    edges_s = np.union1d(old.settings.edges_s, new.settings.edges_s)
    edges_s = edges_s[edges_s <= new.duration_s]
    old_settings, new_settings = (s.settings.at(edges_s[:-1]) for s in (old, new))
    differs = (old_settings != new_settings).any(axis=1)
    if not differs[edges_s[:-1] < SOON_S].any():
        return plan, outcome
    settings = np.where((edges_s[:-1] < old.duration_s)[:, None], old_settings, new_settings)
    try:
        kept = evaluate(problem, Schedule.from_steps(new.links, edges_s, settings))
    except InputError:
        return plan, outcome
    if _gains(problem, outcome, kept):
        return plan, outcome
    return replace(plan, schedule=kept.schedule), kept


def _gains(problem: Problem, new: Outcome, kept: Outcome) -> bool:
    if kept.violations or sum(new.starts.values()) < sum(kept.starts.values()):
        return True
    (new_low, new_breach), (kept_low, kept_breach) = (_room(problem, o) for o in (new, kept))
    if kept_breach > new_breach or new_low > kept_low + FULLER:
        return True
    new_cost, kept_cost = (
        o.cost + refill_cost(problem, o.trajectory.volume_m3[-1], new) for o in (new, kept)
    )
    return kept_cost - new_cost > CLEAR_GAIN * abs(new.cost) * DAY_S / problem.duration_s


def _room(problem: Problem, outcome: Outcome) -> tuple[float, float]:
    """The lowest fill that is soon to come, and how far the tanks ever go into their margins."""
    plant, run = problem.plant, outcome.trajectory
    volume_m3, soon = run.volume_m3[1:], run.edges_s[1:] <= SOON_S
    room_m3 = np.minimum(volume_m3 - plant.min_m3, plant.max_m3 - volume_m3)
    breach = np.maximum(problem.margin_m3 - room_m3, 0).max(axis=0) / plant.band_m3
    return float(((volume_m3[soon] - plant.min_m3) / plant.band_m3).min()), float(breach.sum())
