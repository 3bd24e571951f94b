"""What a kWh costs, and when."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.profile import Bools, Floats, Ints, Profile, changed_rows

HOLIDAY = 7
"""A kind of day beside Monday (0) to Sunday (6)."""

EVERY_DAY = frozenset(range(8))
ALL_DAY = (0, 24 * 60)
ALL_YEAR = (101, 1231)


@dataclass(frozen=True)
class Period:
    """A price and when it applies. Hours may run over midnight, a season over New Year."""

    price: float
    days: frozenset[int] = EVERY_DAY
    minutes: tuple[int, int] = ALL_DAY
    """From the first minute of the day until, but not including, the second."""
    season: tuple[int, int] = ALL_YEAR
    """First and last day, each as 100 * month + day."""


@dataclass(frozen=True)
class Tariff:
    """Time-of-use prices per kWh: that of the first period which applies, or else `price`."""

    price: float
    periods: tuple[Period, ...] = ()
    holidays_as: int | None = None
    """The kind of day that a holiday is billed as; None bills it as the weekday it falls on."""

    def prices(self, calendar: Calendar, start: datetime, seconds: Ints) -> Floats:
        times = calendar.local(start, seconds)
        day = times.day_of_week.to_numpy()
        if self.holidays_as is not None:
            day = np.where(calendar.is_holiday(times), self.holidays_as, day)
        minute = times.hour.to_numpy() * 60 + times.minute.to_numpy()
        day_of_year = times.month.to_numpy() * 100 + times.day.to_numpy()
        prices = np.full(len(times), float(self.price))
        for period in reversed(self.periods):
            applies = (
                np.isin(day, list(period.days))
                & _between(minute, period.minutes[0], period.minutes[1] - 1)
                & _between(day_of_year, *period.season)
            )
            prices[applies] = period.price
        return prices


def _between(values: Ints, first: int, last: int) -> Bools:
    if first <= last:
        return (values >= first) & (values <= last)
    return (values >= first) | (values <= last)


def price_profile(
    tariffs: Sequence[Tariff], calendar: Calendar, start: datetime, duration_s: int
) -> Profile:
    """One column of prices for each tariff, exact to the minute."""
    minutes = np.r_[0, np.arange(60 - start.second, duration_s, 60)]
    columns = {tariff: tariff.prices(calendar, start, minutes) for tariff in set(tariffs)}
    prices = np.column_stack([columns[tariff] for tariff in tariffs])
    rows = changed_rows(prices)
    return Profile(np.r_[minutes[rows], duration_s], prices[rows])
