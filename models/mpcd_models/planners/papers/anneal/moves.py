"""Neighbours of a schedule, drawn many at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.papers.anneal.model import LinearModel
from mpcd_models.profile import Ints

SINGLE, SAME_GROUP, EXCHANGE, AT_SWITCH, WHOLE_RUN = 0.25, 0.7, 0.5, 0.55, 0.08
"""Chances: of one change alone, of a second in the same group, of the two trading states; and of a
change beginning at a switch, or taking in a whole run."""
NEAR = 6
"""Blocks; half of the second changes lie about so near to the first."""


@dataclass(frozen=True)
class Moves:
    """Each sets a few slices to new states. Move `m` has the entries from `firsts[m]` on."""

    firsts: Ints
    move: Ints
    slices: Ints
    states: Ints

    def __len__(self) -> int:
        return len(self.firsts) - 1


class _Changes(NamedTuple):
    """Blocks from `first` up to `last` take `state`."""

    first: Ints
    last: Ints
    state: Ints


def every_single_change(model: LinearModel, states: Ints, random: np.random.Generator) -> Moves:
    """The paper's neighbourhood, in random order."""
    block, state = random.permutation(np.argwhere(model.block_allows)).T[:, :, None]
    return _as_moves(model, states, _Changes(block, block + 1, state))


def drawn(model: LinearModel, states: Ints, random: np.random.Generator, count: int) -> Moves:
    """Up to `count` moves of one or two changes.

    With tanks at their limits or starts at theirs, a single change nearly always breaks one. So
    most moves shift a switch, or give the water back at another time or by another group.
    """
    now, shape = states[model.blocks[:-1]], (count, 2)
    single, same, exchange, near = random.random((4, count))
    state = random.integers(model.firsts[-1], size=shape)
    group = model.group_of[state]
    group[same < SAME_GROUP, 1] = group[same < SAME_GROUP, 0]
    state = model.firsts[group] + random.integers(np.diff(model.firsts)[group])
    length = np.repeat(random.geometric(0.65, (count, 1)), 2, axis=1)
    first = random.integers(len(now), size=shape)
    close = first[:, 0] + np.rint(random.laplace(0, NEAR, count) * (near < 0.35)).astype(int)
    first[:, 1] = np.where(near < 0.5, close % len(now), first[:, 1])

    # The run that each change falls in, with the groups laid end to end.
    begins = np.vstack([np.ones_like(now[:1]), np.diff(now, axis=0)]).T != 0
    edges = np.append(np.flatnonzero(begins), begins.size)
    run = np.searchsorted(edges, group * len(now) + first, "right")
    begin, end = edges[run - 1] - group * len(now), edges[run] - group * len(now)
    where, late, extends = random.random((3, *shape))
    beside = now[np.where(late < 0.5, end, begin - 1) % len(now), group]
    whole, at_switch = where < WHOLE_RUN, where < WHOLE_RUN + AT_SWITCH
    length = np.where(whole, end - begin, length)
    first = np.where(at_switch, np.where(late < 0.5, end - length, begin), first).clip(0)
    state = np.where(at_switch & (extends < 0.8), beside, state)
    last = np.minimum(first + length, len(now))

    alike = group[:, 0] == group[:, 1]
    traded = alike & (exchange < EXCHANGE) & (single >= SINGLE)
    state[traded] = now[first, group][traded, ::-1]
    overlap = alike & (first.max(axis=1) < last.min(axis=1))
    last[:, 1] = np.where(overlap | (single < SINGLE), first[:, 1], last[:, 1])
    return _as_moves(model, states, _Changes(first, last, state))


def _as_moves(model: LinearModel, states: Ints, changes: _Changes) -> Moves:
    """From [move, change]. Moves that change nothing, or are not allowed, are left out."""
    count, each = changes.state.shape
    first, last = model.blocks[changes.first.ravel()], model.blocks[changes.last.ravel()]
    change = np.repeat(np.arange(count * each), last - first)
    slices = np.arange(len(change)) + (last - np.cumsum(last - first))[change]
    move, state = change // each, changes.state.ravel()[change]
    barred = np.bincount(move[~model.allowed[slices, state]], minlength=count) > 0
    kept = ~barred[move] & (states[slices, model.group_of[state]] != state)
    _, move, sizes = np.unique(move[kept], return_inverse=True, return_counts=True)
    return Moves(np.append(0, sizes.cumsum()), move, slices[kept], state[kept])
