"""Making a timetable keep the least times for which pumps run and rest."""

from collections.abc import Iterator

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.run_times import RunOrRest, runs_and_rests, switch_edges

Change = tuple[Bools, float]
"""Slots, and their new setting."""


def keep_times(problem: Problem, p: int, slots_s: Ints, settings: Floats, fixed: Bools) -> None:
    """Lengthen or drop each short run and rest of pump `p`, in place, outside the `fixed` slots.

    Of the two it takes the one that leaves the hours pumped so far nearer to what they were.
    """
    lengths_s, gained_s = np.diff(slots_s), 0

    def gain_s(change: Change) -> int:
        return int(lengths_s[change[0]].sum()) * (1 if change[1] else -1)

    patience = 2 * len(switch_edges(problem, p, settings > 0))
    for i in range(2 * patience):
        for each in runs_and_rests(problem, p, slots_s, settings > 0):
            if each.length_s >= each.minimum_s:
                continue
            drop, later, earlier = _changes(problem, each, slots_s, settings)
            # Lengthening one can shorten the next without end, but dropping must finish.
            lengthen = i < patience and abs(gained_s + gain_s(later)) < abs(gained_s + gain_s(drop))
            order = (later, earlier, drop) if lengthen else (drop, later, earlier)
            if change := next((c for c in order if c[0].any() and not fixed[c[0]].any()), None):
                gained_s += gain_s(change)
                settings[change[0]] = change[1]
                break
        else:
            return


def _changes(
    problem: Problem, each: RunOrRest, slots_s: Ints, settings: Floats
) -> Iterator[Change]:
    """Without it, with a later end, and with an earlier beginning."""
    since_s, until_s = slots_s[:-1] - slots_s[each.first], slots_s[each.last] - slots_s[1:]
    for distance_s, reach_s, setting in (
        (since_s, each.length_s, settings[each.last]),
        (since_s, each.minimum_s, settings[each.last - 1]),
        (until_s, each.minimum_s, settings[each.first]),
    ):
        away_s = distance_s if problem.past else distance_s % slots_s[-1]
        yield (away_s >= 0) & (away_s < reach_s) & ((settings > 0) != (setting > 0)), setting
