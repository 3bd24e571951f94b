"""Times that come round again on the site's clock: windows in the week, and billing periods."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, time
from typing import Literal

import numpy as np
import pandas as pd

from mpcd_models.calendar import Calendar
from mpcd_models.profile import DAY_S, Bools, Ints

HOLIDAY = 7
"""A kind of day beside Monday (0) to Sunday (6)."""

EVERY_DAY = frozenset(range(8))
ALL_DAY = (0, 24 * 60)
ALL_YEAR = (101, 1231)


@dataclass(frozen=True)
class Window:
    """A recurring time. Its hours may run over midnight, and its season over New Year."""

    days: frozenset[int] = EVERY_DAY
    minutes: tuple[int, int] = ALL_DAY
    """From the first minute of the day until, but not including, the second."""
    season: tuple[int, int] = ALL_YEAR
    """First and last day, each as 100 * month + day."""


ALWAYS = (Window(),)


class Moments:
    """Some seconds after a start, as the site's clock and calendar show them."""

    def __init__(
        self, calendar: Calendar, start: datetime, seconds: Ints, holidays_as: int | None = None
    ) -> None:
        times = calendar.local(start, seconds)
        clock = times.tz_localize(None).to_numpy("datetime64[m]").astype(np.int64)
        days, self._minute = np.divmod(clock, 24 * 60)
        self._day = (days + 3) % 7  # 1970 began on a Thursday
        if holidays_as is not None:
            self._day = np.where(calendar.is_holiday(times), holidays_as, self._day)
        day_of, dates = pd.factorize(days)
        months = dates.astype("datetime64[D]").astype("datetime64[M]")
        firsts = months.astype("datetime64[D]").astype(np.int64)
        self._day_of_year = ((months.astype(np.int64) % 12 + 1) * 100 + dates - firsts + 1)[day_of]

    def within(self, windows: Iterable[Window]) -> Bools:
        inside = np.zeros(len(self._day), dtype=bool)
        for window in windows:
            inside |= (
                np.array([day in window.days for day in range(HOLIDAY + 1)])[self._day]
                & _between(self._minute, window.minutes[0], window.minutes[1] - 1)
                & _between(self._day_of_year, *window.season)
            )
        return inside


def _between(values: Ints, first: int, last: int) -> Bools:
    if first <= last:
        return (values >= first) & (values <= last)
    return (values >= first) | (values <= last)


def minute_edges_s(start: datetime, duration_s: int) -> Ints:
    return np.concatenate([[0], np.arange(60 - start.second, duration_s, 60), [duration_s]])


def spans_s(edges_s: Ints, inside: Bools) -> list[tuple[int, int]]:
    """From and until, for each run of intervals that are inside."""
    turns_s = edges_s[np.diff(np.r_[0, inside, 0]) != 0].tolist()
    return list(zip(turns_s[::2], turns_s[1::2], strict=True))


@dataclass(frozen=True)
class BillingPeriod:
    unit: Literal["day", "week", "month", "year"] = "month"
    first_day: int = 1
    """The day on which a month begins, up to 28. A week begins on Monday."""
    first_month: int = 1

    def edges_s(self, calendar: Calendar, start: datetime, duration_s: int) -> Ints:
        """The edges of every period that the span touches, so the first is 0 or less."""
        rule, reach_days = _PERIODS[self.unit]
        today = pd.Timestamp(start.astimezone(calendar.zone).date())
        before, after = (
            pd.Timedelta(days=d) for d in (reach_days, reach_days + duration_s // DAY_S + 1)
        )
        days = pd.date_range(today - before, today + after, freq=rule)
        if self.unit == "year":
            days += pd.DateOffset(months=self.first_month - 1)
        days += pd.Timedelta(days=self.first_day - 1 if self.unit == "month" else 0)
        midnights = (datetime.combine(day.date(), time(), calendar.zone) for day in days)
        edges_s = np.array([int(m.timestamp()) for m in midnights]) - int(start.timestamp())
        first, last = np.searchsorted(edges_s, [1, duration_s])
        return np.asarray(edges_s[first - 1 : last + 1])


_PERIODS = {"day": ("D", 2), "week": ("W-MON", 8), "month": ("MS", 62), "year": ("YS", 732)}
"""For each unit: its name in pandas, and how many days away a period's ends may lie."""
