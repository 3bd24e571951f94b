"""The move that the paper lacks: lowering a whole peak at once.

A peak charge falls only when the last slice at the peak is lowered, so single changes see no gain
on the way. This move lowers them all, and lets descent make up the water below the new level.
"""

import numpy as np

from mpcd_models.planners.papers.anneal.model import LinearModel, PeakRows
from mpcd_models.planners.papers.anneal.walk import Walk
from mpcd_models.profile import Ints

NOTCH = 0.03
"""A peak is lowered by at least this share."""
PATIENCE = 3
"""So many notches in a row may gain nothing, since the next may save a whole pump."""


def lower_peaks(walk: Walk, start: Ints, until: float) -> bool:
    """Each peak in turn, notch by notch. Returns whether the walk has a new best."""
    model, pace, improved = walk.model, walk.pace, False
    kept = Walk(model, start, pace)
    for p, peak in enumerate(model.charges.peaks):
        own_until = pace.after(1 / (len(model.charges.peaks) - p), until)
        kept.go_to(kept.best)
        misses = 0
        while misses < PATIENCE and kept.peaks_kw[p] > 1e-6 and pace.left() > own_until:
            level_kw = max((peak.free_kw + kept.peaks_kw[p]) * (1 - NOTCH), peak.free_kw) + 1e-7
            if (states := shaved(model, kept.states, peak, level_kw)) is None:
                break
            below = Walk(model, states, pace)
            below.ceilings_kw[p] = level_kw - peak.free_kw
            below.descend(pace.after(1 / PATIENCE, own_until))
            misses = 0 if kept.offer(below.best) else misses + 1
        improved |= walk.offer(kept.best)
    return improved


def without_peak_charges(walk: Walk, until: float) -> Ints:
    """A start from above, since a higher peak pays only when many slices use it."""
    blind = Walk(walk.model, walk.best, walk.pace)
    blind.peak_prices[:] = 0
    blind.offer(walk.best)
    blind.descend(until)
    return blind.best


def shaved(model: LinearModel, states: Ints, peak: PeakRows, level_kw: float) -> Ints | None:
    """With no slice of the peak above `level_kw`, losing the least water. None if holds forbid."""
    states, totals = states.copy(), model.totals(states)
    for t in peak.slices.tolist():
        block = int(np.searchsorted(model.blocks, t, "right")) - 1
        span = slice(*model.blocks[block : block + 2])
        while (over_kw := totals[t, peak.signal] - level_kw) > 0:
            change = model.effects[t] - model.effects[t, states[t, model.group_of]]
            saved_kw = -change[:, peak.signal]
            if not (lower := np.flatnonzero(model.block_allows[block] & (saved_kw > 1e-9))).size:
                return None
            lost_m3 = np.abs(change[lower, model.signals.volume]).sum(axis=1)
            state = lower[(lost_m3 / np.minimum(saved_kw[lower], over_kw)).argmin()]
            group = model.group_of[state]
            totals[span] += model.effects[span, state] - model.effects[span, states[t, group]]
            states[span, group] = state
    return states
