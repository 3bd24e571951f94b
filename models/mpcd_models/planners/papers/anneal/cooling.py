"""Two-stage annealing: descent, then cooling from the temperature that suits its result."""

import numpy as np

from mpcd_models.planners.papers.anneal.model import Part
from mpcd_models.planners.papers.anneal.peaks import lower_peaks, without_peak_charges
from mpcd_models.planners.papers.anneal.walk import DRAWN, Walk

COOLING, CHAIN, FROZEN = 0.95, 2, 2
"""The paper's schedule: 5% cooler after each chain of twice the neighbourhood's size, until two
chains change nothing."""
MOST_CHAINS = 70
COLD, WARMING, MOST_WARMINGS = 0.02, 1.5, 12
"""Warming starts at this share of what a move typically changes the cost by."""
STIRRED = 0.02
"""With a smaller share of its moves made, a chain is quenched and its mean says nothing."""
STIFFENING, SOFTEST = 1.15, 1e-12
WORTHWHILE = 1e-3
"""A smaller share of the cost is no reason to anneal again."""


def anneal(walk: Walk, until: float, effort: int = 1) -> None:
    """`effort` multiplies the length of the chains, and the share of moves to be made at first."""
    pace = walk.pace
    walk.descend(pace.after(0.2, until))
    if walk.model.charges.peaks:
        lower_peaks(walk, walk.best, pace.after(0.15, until))
        above = without_peak_charges(walk, pace.after(0.05, until))
        lower_peaks(walk, above, pace.after(0.2, until))
    cooled = pace.after(0.9, until)
    draws = effort * (CHAIN * walk.model.neighbours // DRAWN + 1)
    temperature, still = start_temperature(walk, draws, effort, pace.after(0.15, cooled)), 0
    for left in range(MOST_CHAINS, 0, -1):
        # Where time is short the chains are, so that the walk still ends cold.
        stirred, _ = _chain(walk, temperature, draws, pace.after(1 / left, cooled))
        if (still := 0 if stirred else still + 1) == FROZEN or pace.left() <= cooled:
            break
        temperature *= COOLING
    walk.descend(until)
    if lower_peaks(walk, walk.best, until):
        walk.descend(until)


def start_temperature(walk: Walk, draws: int, effort: int, until: float) -> float:
    """That at which a chain's mean cost is the best schedule's: point B of the paper's figure 1.

    The paper reads it off earlier runs. Here short chains grow warmer until they reach it.
    """
    walk.go_to(walk.best)
    changes, start_cost = walk.sample(), walk.best_parts[Part.COST]
    sizes = np.abs(changes[Part.COST])
    typical = float(np.median(sizes[sizes > 1e-6 * sizes.max()])) if sizes.any() else 1.0
    for part, change in enumerate(changes[1:], 1):
        if (rises := change[change > 1e-6 * typical]).size:
            walk.stiffness[part] = min(2 * typical / np.median(rises), 1)
    temperature = COLD * typical
    for left in range(MOST_WARMINGS, 0, -1):
        stirred, mean_cost = _chain(
            walk, temperature, draws // 2 + 1, walk.pace.after(1 / left, until)
        )
        if stirred >= STIRRED * effort and mean_cost >= start_cost:
            break
        temperature *= WARMING
    return temperature


def _chain(walk: Walk, temperature: float, draws: int, until: float) -> tuple[float, float]:
    """Returns the share of moves that changed the objective, and the mean cost.

    A penalty stiffens while the walk breaks more than the best schedule does, and eases otherwise.
    """
    changed, before, costs = 0, walk.pace.moves, []
    for _ in range(draws):
        changed += walk.try_drawn(temperature, until)
        costs.append(walk.parts[Part.COST])
        worse = walk.parts[1:] > walk.best_parts[1:] + 1e-6 * temperature
        factors = np.where(worse, STIFFENING, 1 / STIFFENING)
        walk.stiffness[1:] = (walk.stiffness[1:] * factors).clip(SOFTEST, 1)
        if walk.pace.left() <= until:
            break
    return changed / max(walk.pace.moves - before, 1), float(np.mean(costs))
