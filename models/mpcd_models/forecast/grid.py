"""Series laid out on the local clock, where every day has the same number of steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpcd_models.calendar import Calendar
from mpcd_models.profile import DAY_S, Bools, Floats, Ints

SATURDAY, SUNDAY = 5, 6


def clock_steps(times: pd.DatetimeIndex, step_s: int) -> Ints:
    """Steps since 1970 on the local clock."""
    return np.asarray(times.tz_localize(None).as_unit("s").to_numpy().astype(np.int64) // step_s)


@dataclass(frozen=True)
class Grid:
    calendar: Calendar
    step_s: int
    first: int
    """In steps since 1970."""
    size: int

    @property
    def day(self) -> int:
        return DAY_S // self.step_s

    def places(self, times: pd.Index) -> Ints:
        local = pd.DatetimeIndex(times).tz_convert(self.calendar.zone)
        return clock_steps(local, self.step_s) - self.first

    def lay(self, table: pd.DataFrame) -> Floats:
        """[column, step]. An hour that the clocks skip is NaN, and one that they repeat a mean."""
        places, laid = self.places(table.index), np.empty((table.shape[1], self.size))
        inside = (places >= 0) & (places < self.size)
        for row, values in zip(laid, table.to_numpy(dtype=float).T, strict=True):
            known = inside & np.isfinite(values)
            counts = np.bincount(places[known], minlength=self.size)
            totals = np.bincount(places[known], values[known], self.size)
            row[:] = totals / np.where(counts, counts, np.nan)
        return laid

    @cached_property
    def _days(self) -> Ints:
        return (self.first + np.arange(self.size)) // self.day

    @cached_property
    def weekday(self) -> Ints:
        return (self._days + 3) % 7  # 1970 began on a Thursday

    @cached_property
    def holiday(self) -> Bools:
        days = np.arange(self._days[0], self._days[-1] + 1).astype("datetime64[D]").tolist()
        flags = np.array([day in self.calendar.holidays for day in days])
        return np.asarray(flags[self._days - self._days[0]])

    @cached_property
    def kind(self) -> Ints:
        """The day of the week, with a holiday as a Sunday."""
        return np.where(self.holiday, SUNDAY, self.weekday)
