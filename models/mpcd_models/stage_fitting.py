"""A station's start and stop levels, learnt from the levels at which its pumps switched.

A stage that stayed off shows that its start level was lower, and one that started that it was
higher. For each time of day, the level is chosen that the fewest records contradict, with a price
on each change in the course of the day.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.planners.level_control import SUCTION_RESUME, ladder
from mpcd_models.plant import Plant, Stage, State, Station
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints
from mpcd_models.windows import EVERY_DAY, HOLIDAY, Moments, Window

LEAST_S = 2 * DAY_S
WORKDAYS = frozenset(range(5))
OFFERS, BLUR = 201, 0.015
"""Levels that are tried, and the share of the band by which a record may miss one."""
CHANGE_PRICE, AS_GOOD = 2.0, 0.25
"""In switches, or hours without one, that contradict the levels."""
CHANGE_SHARE = 0.02
"""A change must also explain this share of what one level for all day leaves unexplained."""
SAME_FLOW, LEAST_SHARE = 0.08, 0.01
"""States within the first share of flow are one stage, if it ran for the second of the time."""
LEAST_TURN = 0.15
"""Of a stage's time, for a state to take turns in it."""


@dataclass(frozen=True)
class Learnt:
    stages: tuple[Stage, ...]
    switches: int
    misfit: float
    """The switches, and hours without one, that contradict the stages."""


@dataclass(frozen=True)
class _Rows:
    """The records of one station. Each array is by interval from one row to the next."""

    calendar: Calendar
    offers_m3: Floats
    blur_m3: float
    bin_min: int
    bins: Ints
    workday: Bools
    hours: Floats
    """Nothing where the interval tells nothing."""
    end_m3: Floats
    ahead_m3: Floats
    """Where the level would have ended without a switch."""


def learn_stages(
    plant: Plant, calendar: Calendar, seconds: Ints, volume_m3: Floats, settings: Floats
) -> dict[str, Learnt]:
    """By station. `seconds` count from 1970, and the other two are [row, tank] and [row, pump].

    NaN is what is not known. A station is left out if it feeds no tank, or if little is known.
    """
    spans_s, learnt = np.diff(seconds), {}
    bin_min = next((size for size in (10, 15, 30) if np.median(spans_s) <= 60 * size), 60)
    origin = datetime.fromtimestamp(0, UTC)
    local = calendar.local(origin, seconds[1:])
    bins = np.asarray((60 * local.hour + local.minute) // bin_min)
    workday = Moments(calendar, origin, seconds[1:], HOLIDAY).within([Window(WORKDAYS)])
    fills = (volume_m3 - plant.min_m3) / plant.band_m3
    for station in (s for s in plant.stations if s.feeds in plant.tank_names):
        tank = plant.tanks[k := plant.tank_names.index(station.feeds)]
        own = settings[:, [plant.pumps.index(pump) for pump in station.pumps]]
        known = np.isfinite(own).all(axis=1) & np.isfinite(volume_m3[:, k])
        if station.draws_from in plant.tank_names:  # its suction may have stopped it
            known &= ~(fills[:, plant.tank_names.index(station.draws_from)] < SUCTION_RESUME)
        known = known[:-1] & known[1:] & (spans_s <= 3 * np.median(spans_s))
        if spans_s[known].sum() < LEAST_S:
            continue
        rises_m3 = np.nan_to_num(np.r_[0, np.diff(volume_m3[:-1, k])])
        rises_m3 *= np.minimum(spans_s / np.r_[spans_s[0], spans_s[:-1]], 1)
        low_m3, high_m3 = np.nanquantile(volume_m3[:, k], [0.001, 0.999])
        rows = _Rows(
            calendar,
            np.linspace(min(tank.min_m3, low_m3), max(tank.max_m3, high_m3), OFFERS),
            BLUR * tank.band_m3,
            bin_min,
            bins,
            workday,
            known * spans_s / HOUR_S,
            volume_m3[1:, k],
            volume_m3[:-1, k] + rises_m3,
        )
        by_flow, *others = (_learnt(rows, *each) for each in _groupings(station, own))
        # Pumps of unlike flows that take turns are one stage, if that explains much more.
        better = (each for each in others if each.misfit < 0.7 * by_flow.misfit - CHANGE_PRICE)
        learnt[station.name] = next(better, by_flow)
    return learnt


def _groupings(station: Station, settings: Floats) -> Iterator[tuple[list[list[State]], Ints]]:
    """The states of each stage, and the number of the stage in each row: first by flow, and then
    by the count of pumps. The last stages may never have run."""
    distinct, which = np.unique(np.nan_to_num(settings), axis=0, return_inverse=True)
    speeds = (dict(zip(station.pumps, row, strict=True)) for row in distinct.tolist())
    states = [station.at(own).state_of({p for p in own if own[p]}) for own in speeds]
    counts = Counter[State]()
    for state, count in zip(states, np.bincount(which.ravel()).tolist(), strict=True):
        counts[state] += count
    usual = [s for s in counts if s.pumps and counts[s] >= LEAST_SHARE * len(settings)]
    by_flow: list[list[State]] = []
    for state in sorted(usual, key=lambda state: state.flow_m3h):
        if not by_flow or state.flow_m3h > (1 + SAME_FLOW) * by_flow[-1][0].flow_m3h:
            by_flow.append([])
        by_flow[-1].append(state)
    sizes = sorted({len(state.pumps) for state in usual})
    by_count = [[state for state in usual if len(state.pumps) == size] for size in sizes]
    most_m3h = (1 + SAME_FLOW) * max((state.flow_m3h for state in usual), default=0)
    spare = [[state] for state in ladder(station, {}) if state.flow_m3h > most_m3h]
    rotates = any(len({state.pumps for state in stage}) > 1 for stage in by_count)
    for groups in (by_flow + spare, by_count + spare)[: 1 + rotates]:
        flows = np.array([0, *(np.mean([s.flow_m3h for s in group]) for group in groups)])
        listed = {state: i for i, group in enumerate(groups, 1) for state in group}
        numbers = [listed.get(s, int(np.abs(flows - s.flow_m3h).argmin())) for s in states]
        turns = [
            sorted(
                (s for s in group if counts[s] >= LEAST_TURN * sum(map(counts.__getitem__, group))),
                key=lambda state: (-counts[state], sorted(state.pumps)),
            )
            or group
            for group in groups
        ]
        yield turns, np.take(numbers, which.ravel())


def _learnt(rows: _Rows, turns: list[list[State]], numbers: Ints) -> Learnt:
    stages, misfit = [], 0.0
    for number, states in enumerate(turns, 1):
        was, now = numbers[:-1] >= number, numbers[1:] >= number
        (start_m3, of_starts), (stop_m3, of_stops) = (
            _levels(rows, ~was & ~now, ~was & now, 1),
            _levels(rows, was & now, was & ~now, -1),
        )
        if not was.any():
            stop_m3 = np.minimum(start_m3 + 20 * rows.blur_m3, rows.offers_m3[-1])
        # At a timer's start the stop level is raised too, and at its stop the start is lowered.
        start_m3 = np.minimum(start_m3, stop_m3 - rows.blur_m3).clip(rows.offers_m3[0] - 1e-6)
        pairs = np.stack([start_m3, np.maximum(stop_m3, start_m3 + rows.blur_m3)], axis=-1)
        usual = Counter(map(tuple, pairs.reshape(-1, 2).tolist())).most_common(1)[0][0]
        periods = tuple(_periods(pairs, usual, rows.bin_min))
        stages.append(Stage(tuple(states), (usual[0], usual[1]), periods, rows.calendar))
        misfit += of_starts + of_stops
    switches = int(np.abs(np.diff(numbers))[rows.hours > 0].sum())
    return Learnt(tuple(stages), switches, misfit)


def _periods(
    pairs: Floats, usual: tuple[float, ...], bin_min: int
) -> Iterator[tuple[Window, tuple[float, float]]]:
    """`pairs` are [(workdays, other days), bin, (start, stop)]."""
    kinds = [EVERY_DAY] if (pairs[0] == pairs[1]).all() else [WORKDAYS, EVERY_DAY - WORKDAYS]
    for days, by_bin in zip(kinds, pairs.tolist(), strict=False):
        minute = 0
        for (start_m3, stop_m3), run in groupby(by_bin):
            begin, minute = minute, minute + bin_min * len(list(run))
            if (start_m3, stop_m3) != usual:
                yield Window(days, (begin, minute)), (start_m3, stop_m3)


def _levels(rows: _Rows, stayed: Bools, switched: Bools, sign: int) -> tuple[Floats, float]:
    """[(workdays, other days), bin], and the misfit. `sign` is 1 for starts and -1 for stops."""
    offers_m3 = rows.offers_m3
    beyond = sign * (offers_m3 - offers_m3[:, None]) / rows.blur_m3
    misfit = np.zeros((2, 24 * 60 // rows.bin_min, OFFERS))
    for chosen, level_m3, weights, against in (
        (stayed, rows.end_m3, rows.hours, beyond),
        (switched, rows.ahead_m3, np.ones(len(stayed)), -beyond),
    ):
        chosen, seen = chosen & (rows.hours > 0), np.zeros_like(misfit)
        nearest = np.interp(level_m3[chosen], offers_m3, np.arange(OFFERS)).round().astype(int)
        np.add.at(seen, (1 - rows.workday[chosen], rows.bins[chosen], nearest), weights[chosen])
        misfit += seen @ against.clip(0, 1)
    price = max(CHANGE_PRICE, CHANGE_SHARE * misfit.sum(axis=(0, 1)).min())
    together, apart = _path(misfit.sum(axis=0), price), [_path(own, price) for own in misfit]
    if sum(own[1] for own in apart) + price >= together[1]:
        apart = [together, together]
    picked = np.array([own[0] for own in apart])
    return offers_m3[picked], float(np.take_along_axis(misfit, picked[..., None], 2).sum())


def _path(misfit: Floats, price: float) -> tuple[Ints, float]:
    """The best offer in each bin around the clock, from [bin, offer], and what that costs."""
    count, total, came_from = len(misfit), np.zeros(OFFERS), []
    for own in np.tile(misfit, (3, 1)):
        stays = total <= total.min() + price
        came_from.append(np.where(stays, np.arange(OFFERS), total.argmin()))
        total = np.minimum(total, total.min() + price) + own
    path = [int(total.argmin())]
    for before in came_from[:0:-1]:
        path.append(int(before[path[-1]]))
    best = np.array(path[::-1][count : 2 * count])
    changes = best != np.roll(best, 1)
    parts = np.cumsum(changes) % max(changes.sum(), 1)
    for part in np.unique(parts):
        # Where the records only bound a level, it is put halfway to the end of the band.
        own = misfit[parts == part].sum(axis=0)
        good = np.flatnonzero(own <= own.min() + AS_GOOD * (1 + own.min()))
        best[parts == part] = good[len(good) // 2]
    return best, float(misfit[np.arange(count), best].sum() + price * changes.sum())
