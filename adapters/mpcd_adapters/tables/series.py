"""One series from the order of the file and its local clock to rising UTC times."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.tables.times import DAY_MS, LOCAL
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats, Ints


class Clash(InputError):
    """Two values for one time."""


class Sorter:
    """With `later_wins`, a few times may have two values, as when a pump starts twice in the same
    second. Many of them mean that the times are misread, or that two series share a name."""

    def __init__(self, zone: ZoneInfo, later_wins: bool) -> None:
        self._zone, self._later_wins = zone, later_wins
        self._counts: Counter[str] = Counter()

    def series(
        self, name: str, clock_ms: Ints, offsets_min: Ints, values: Floats, ends: bool = False
    ) -> "pd.Series[float]":
        """With `ends`, the times are those at which intervals end, here and in the result."""
        steps = np.diff(clock_ms)
        forward, back = int((steps > 0).sum()), int((steps < 0).sum())
        if back > forward:
            clock_ms, offsets_min, values = clock_ms[::-1], offsets_min[::-1], values[::-1]
        passes = self._passes_of_ends if ends else self._both_passes
        first, second = passes(clock_ms, offsets_min)
        ms, keep = first.copy(), first <= second
        self._counts["skipped"] += int((~keep & ~np.isnan(values)).sum())
        repeated = np.flatnonzero(first < second)
        if len(repeated):
            values = values.copy()
        for day in np.unique(clock_ms[repeated] // DAY_MS):
            at = repeated[clock_ms[repeated] // DAY_MS == day]
            ordered = min(forward, back) <= max(1, len(steps) / 10)
            late = _second_pass(clock_ms[at], values[at])
            ms[at[late]] = second[at[late]]
            if not ordered and late.any() and len(np.unique(values[at])) > 1:
                values[at] = np.nan
                self._counts["shuffled"] += len(at)
        ms, values = self._once_each(name, ms[keep], values[keep])
        return pd.Series(values, as_index(ms), copy=False)

    def _passes_of_ends(self, clock_ms: Ints, offsets_min: Ints) -> tuple[Ints, Ints]:
        """Files write the moment of a clock change by the old clock or by the new one."""

        def misfits(passes: tuple[Ints, Ints]) -> int:
            once = passes[0][passes[0] == passes[1]]
            return int((passes[0] > passes[1]).sum()) + len(once) - len(np.unique(once))

        first, second = self._both_passes(clock_ms - 1, offsets_min)
        return min((first + 1, second + 1), self._both_passes(clock_ms, offsets_min), key=misfits)

    def _both_passes(self, clock_ms: Ints, offsets_min: Ints) -> tuple[Ints, Ints]:
        """UTC. The second is later in an hour that repeats, and earlier in one that is skipped."""
        first = clock_ms - offsets_min * 60_000
        if not len(local := np.flatnonzero(offsets_min == LOCAL)):
            return first, first
        which, days = pd.factorize(clock_ms[local] // DAY_MS)
        ends = [(day * DAY_MS, (day + 1) * DAY_MS) for day in days.tolist()]
        offsets = np.array(
            [_offsets_ms(self._zone, a) + _offsets_ms(self._zone, b) for a, b in ends]
        )
        first[local] = clock_ms[local] - offsets[which, 0]
        second = first.copy()
        if len(at := local[(np.ptp(offsets, axis=1) > 0)[which]]):
            minutes = (clock_ms[at] // 60_000 * 60_000).tolist()
            exact = np.array([_offsets_ms(self._zone, minute) for minute in minutes])
            first[at], second[at] = clock_ms[at] - exact.T
        return first, second

    def _once_each(self, name: str, ms: Ints, values: Floats) -> tuple[Ints, Floats]:
        if (np.diff(ms) > 0).all():
            return ms, values
        order = np.lexsort((~np.isnan(values), ms))  # a value beats the lack of one
        ms, values = ms[order], values[order]
        again = np.diff(ms) == 0
        clashes = np.flatnonzero(again & (np.abs(np.diff(values)) > 0))
        if len(clashes) > (max(2, len(ms) / 10) if self._later_wins else 0):
            i = clashes[0]
            time = datetime.fromtimestamp(ms[i] / 1000, self._zone)
            raise Clash(
                f'{time:%Y-%m-%dT%H:%M:%S} appears twice with different values for "{name}"'
                f" ({values[i]:g} and {values[i + 1]:g})"
            )
        self._counts["clash"] += len(clashes)
        self._counts["again"] += int(again.sum()) - len(clashes)
        last = np.append(~again, True)
        return ms[last], values[last]

    @property
    def skipped(self) -> int:
        """How many values were for times that the clocks skip."""
        return self._counts["skipped"]

    @property
    def notes(self) -> list[str]:
        texts = {
            "skipped": f"at times that the clocks skip in {self._zone.key}; if the file keeps"
            " another clock, give --file-timezone",
            "shuffled": "in the hour that the clocks repeat, since the rows are in no order",
            "again": "that repeat another",
            "clash": "followed by another for the same time",
        }
        return [f"dropped {counted(n, 'value')} {texts[k]}" for k, n in self._counts.items() if n]


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def as_index(ms: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((ms * 1000).astype("datetime64[us]"), tz=UTC)


def ms_of(timed: "pd.Series[float] | pd.DataFrame") -> Ints:
    """The times of its index, in ms since 1970."""
    return np.asarray(pd.DatetimeIndex(timed.index).to_numpy("datetime64[ms]").astype(int))


def _second_pass(clock_ms: Ints, values: Floats) -> np.ndarray:
    """Which samples of the repeated hour come after the clocks have gone back."""
    if len(back := np.flatnonzero(np.diff(clock_ms) < 0)) == 1:
        return np.asarray(np.arange(len(clock_ms)) > back[0])
    late = np.zeros(len(clock_ms), bool)
    for time in np.unique(clock_ms):
        at = np.flatnonzero(clock_ms == time)
        late[at] = ~np.isclose(values[at], values[at[0]], 0, 0, equal_nan=True)
        late[at[-1]] |= len(at) > 1 and not late[at].any()
    return late


@lru_cache(maxsize=20_000)
def _offsets_ms(zone: ZoneInfo, clock_ms: int) -> tuple[int, ...]:
    time = datetime(1970, 1, 1, tzinfo=zone) + timedelta(milliseconds=clock_ms)
    offsets = (time.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return tuple(offset // timedelta(milliseconds=1) for offset in offsets)
