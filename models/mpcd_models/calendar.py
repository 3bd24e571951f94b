"""The site's local time: its holidays and where its control steps begin."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_models.profile import Bools, Ints


@dataclass(frozen=True)
class Calendar:
    zone: ZoneInfo
    holidays: Container[date] = frozenset()

    def local(self, start: datetime, seconds: Ints) -> pd.DatetimeIndex:
        """The site's time at each of `seconds` after `start`."""
        instants = pd.to_datetime(int(start.timestamp()) + seconds, unit="s", utc=True)
        return pd.DatetimeIndex(instants).tz_convert(self.zone)

    def is_holiday(self, times: pd.DatetimeIndex) -> Bools:
        day_of, days = pd.factorize(times.tz_localize(None).normalize())
        return np.array([day.date() in self.holidays for day in days], dtype=bool)[day_of]

    def clock_s(self, time: datetime) -> int:
        """Seconds since 1970 on the local clock."""
        return int(time.astimezone(self.zone).replace(tzinfo=UTC).timestamp())

    def step_start(self, time: datetime, step_s: int) -> datetime:
        """Start of the step that holds `time`. Steps follow the local clock, as tariffs do."""
        offset = time.astimezone(self.zone).utcoffset() or timedelta()
        second = int(time.timestamp())
        return datetime.fromtimestamp(second - (second + int(offset.total_seconds())) % step_s, UTC)

    def into_step_s(self, time: datetime, step_s: int) -> int:
        return int((time - self.step_start(time, step_s)).total_seconds())

    def step_edges(self, start: datetime, step_s: int, duration_s: int) -> Ints:
        """Seconds from `start` to each step boundary. The first and last step may be short."""
        late_s = self.into_step_s(start, step_s)
        return np.array([0, *range(step_s - late_s, duration_s, step_s), duration_s])
