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
LAG_MIN = 5
OFFERS, BLUR = 201, 0.015
"""How many levels are tried, and the share of the band by which a record may miss one."""
CHANGE_PRICE, AS_GOOD = 1.0, 0.25
"""The price of a change of level in the day, and the misfit that still counts as equally good. Both
are in switches, or hours without one, that contradict the levels."""
CHANGE_SHARE = 0.02
"""A change must also explain this share of what one level for all day leaves unexplained."""
LOOSE = 0.15
"""A level that fits over this share of the band is only bounded by the records."""
SAME_FLOW, LEAST_SHARE = 0.08, 0.01
"""States whose flows are within `SAME_FLOW` form a stage, if it ran `LEAST_SHARE` of the time."""
LEAST_TURN = 0.15
"""A state takes turns in a stage if it ran for this share of the stage's time."""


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
    """[(at its end, a moment before), interval]. A pump shows its switch a little late."""
    workday: Bools
    hours: Floats
    """The length of each interval, or 0 where it tells nothing."""
    end_m3: Floats
    ahead_m3: Floats
    """Where the level would have ended without a switch."""


def learn_stages(
    plant: Plant, calendar: Calendar, seconds: Ints, volume_m3: Floats, settings: Floats
) -> dict[str, Learnt]:
    """Learn each station's stages, leaving out those that feed no tank or have few records.

    `seconds` count from 1970. `volume_m3` is [row, tank] and `settings` [row, pump], with NaN where
    a value is not known.
    """
    spans_s, learnt = np.diff(seconds), {}
    bin_min = next((size for size in (10, 15, 30) if np.median(spans_s) <= 60 * size), 60)
    origin = datetime.fromtimestamp(0, UTC)
    local = calendar.local(origin, seconds[1:])
    minutes = np.asarray(60 * local.hour + local.minute)
    bins = np.array([minutes, (minutes - LAG_MIN) % (24 * 60)]) // bin_min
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
    on = numbers >= np.arange(1, len(turns) + 1)[:, None]
    misfits = np.array(
        [
            [_misfits(rows, ~was & ~now, ~was & now, 1), _misfits(rows, was & now, was & ~now, -1)]
            for was, now in zip(on[:, :-1], on[:, 1:], strict=True)
        ]
    ).reshape(2 * len(turns), 2, -1, OFFERS)
    picked = _centred(misfits, _midway(misfits, np.array(list(map(_paths, misfits)))))
    stages, later_m3 = list[Stage](), np.full(2, -np.inf)
    for k, states in reversed(list(enumerate(turns))):
        start_m3, stop_m3 = rows.offers_m3[picked[2 * k : 2 * k + 2]]
        if not on[k].any():
            stop_m3 = np.minimum(start_m3 + 20 * rows.blur_m3, rows.offers_m3[-1])
        # At a timer's start the stop level is raised too, and at its stop the start is lowered.
        start_m3 = np.minimum(start_m3, stop_m3 - rows.blur_m3).clip(rows.offers_m3[0] - 1e-6)
        pairs = np.stack([start_m3, np.maximum(stop_m3, start_m3 + rows.blur_m3)], axis=-1)
        # A stage is on whenever a later one is, even where the records never show that it starts.
        pairs = np.maximum(pairs, later_m3)
        later_m3 = pairs if on[k].any() else later_m3
        usual = Counter(map(tuple, pairs.reshape(-1, 2).tolist())).most_common(1)[0][0]
        periods = tuple(_periods(pairs, usual, rows.bin_min))
        stages.insert(0, Stage(tuple(states), (usual[0], usual[1]), periods, rows.calendar))
    misfit = float(np.take_along_axis(misfits, picked[..., None], -1).sum())
    switches = int(np.abs(np.diff(numbers))[rows.hours > 0].sum())
    return Learnt(tuple(stages), switches, misfit)


def _periods(
    pairs: Floats, usual: tuple[float, ...], bin_min: int
) -> Iterator[tuple[Window, tuple[float, float]]]:
    """The windows whose levels are not the usual, from `pairs[kind of day, bin, (start, stop)]`."""
    kinds = [EVERY_DAY] if (pairs[0] == pairs[1]).all() else [WORKDAYS, EVERY_DAY - WORKDAYS]
    for days, by_bin in zip(kinds, pairs.tolist(), strict=False):
        minute = 0
        for (start_m3, stop_m3), run in groupby(by_bin):
            begin, minute = minute, minute + bin_min * len(list(run))
            if (start_m3, stop_m3) != usual:
                yield Window(days, (begin, minute)), (start_m3, stop_m3)


def _misfits(rows: _Rows, stayed: Bools, switched: Bools, sign: int) -> Floats:
    """[kind of day, bin, level]: the records against it. `sign` is 1 for starts, -1 for stops."""
    offers_m3 = rows.offers_m3
    beyond = sign * (offers_m3 - offers_m3[:, None]) / rows.blur_m3
    misfit = np.zeros((2, 24 * 60 // rows.bin_min, OFFERS))
    for chosen, bins, level_m3, weights, against in (
        (stayed, rows.bins[1], rows.end_m3, rows.hours, beyond),
        (switched, rows.bins[0], rows.ahead_m3, np.ones(len(stayed)), -beyond),
    ):
        chosen, seen = chosen & (rows.hours > 0), np.zeros_like(misfit)
        nearest = np.interp(level_m3[chosen], offers_m3, np.arange(OFFERS)).round().astype(int)
        np.add.at(seen, (1 - rows.workday[chosen], bins[chosen], nearest), weights[chosen])
        misfit += seen @ against.clip(0, 1)
    return misfit


def _paths(misfit: Floats) -> Ints:
    """The best offers, by kind of day and bin. The kinds differ only if that is worth its price."""
    price = max(CHANGE_PRICE, CHANGE_SHARE * misfit.sum(axis=(0, 1)).min())
    together, apart = _path(misfit.sum(axis=0), price), [_path(own, price) for own in misfit]
    if sum(own[1] for own in apart) + price >= together[1]:
        apart = [together, together]
    return np.array([own[0] for own in apart])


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
    changes = np.count_nonzero(best != np.roll(best, 1))
    return best, float(misfit[np.arange(count), best].sum() + price * changes)


def _midway(misfits: Floats, picked: Ints) -> Ints:
    """`picked` [level, kind of day, bin], with each change in the middle of the times that fit.

    Once a timer has filled a tank, hours may pass before the records show that it has ended.
    """
    moved, (levels, _, count) = picked.copy(), picked.shape
    alike = (picked[:, 0] == picked[:, 1]).all()
    for kinds in [[0, 1]] if alike else [[0], [1]]:
        path, misfit = picked[:, kinds[0]], misfits[:, kinds].sum(axis=1)
        changes = np.flatnonzero((path != np.roll(path, 1, axis=1)).any(axis=0))
        for i, since, until in zip(changes, np.roll(changes, 1), np.roll(changes, -1), strict=True):
            before, after = (misfit[np.arange(levels), :, path[:, b]].sum(0) for b in (i - 1, i))
            later = (i + np.arange((until - i) % count)) % count
            sooner = (i - 1 - np.arange((i - since) % count)) % count
            ahead, behind = (
                int(np.cumprod(worse[bins].cumsum() <= AS_GOOD).sum())
                for worse, bins in ((before - after, later), (after - before, sooner))
            )
            bins, side = (later, i - 1) if ahead > behind else (sooner, i)
            for kind in kinds:
                moved[:, kind, bins[: abs(ahead - behind) // 2]] = path[:, [side]]
    return moved


def _centred(misfits: Floats, picked: Ints) -> Ints:
    """Each level in the middle of those that fit. `picked` is [level, kind of day, bin].

    A PLC changes all its levels at the same times. So where the records only bound a level between
    two changes of the others, it is not carried over from other hours.
    """
    centred, by_bin = picked.copy(), picked.reshape(len(picked), -1)
    together = np.unique(by_bin, axis=1, return_inverse=True)[1].reshape(picked.shape[1:])
    by_kind = 2 * together + np.c_[:2]
    for own, misfit, offers in zip(centred, misfits, picked, strict=True):
        for labels, most in ((offers, 0), (together, LOOSE * OFFERS), (by_kind, OFFERS)):
            for part in (labels == label for label in np.unique(labels)):
                total = misfit[part].sum(axis=0)
                good = np.flatnonzero(total <= total.min() + AS_GOOD * (1 + total.min()))
                if len(good) > most or not np.isin(own[part], good).all():
                    own[part] = good[len(good) // 2]
    return centred
