"""Published series, and what stands in beyond them."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.calendar import Calendar
from mpcd_models.price_forecast import completed
from mpcd_models.published import NOTHING, Published
from sites import MONDAY

HOURS = np.arange(24)
CALENDAR = Calendar(ZoneInfo("UTC"), {(MONDAY + timedelta(days=2)).date()})
WORKDAY, WEEKEND = 50.0 + HOURS, 10.0 - HOURS


def before_monday(values):
    times_s = int(MONDAY.timestamp()) + 3600 * np.arange(-len(values), 0)
    return Published.of_samples(times_s, values)


def weeks():
    return np.concatenate(4 * (5 * [WORKDAY] + 2 * [WEEKEND]))


def days_ahead(known, days, start=MONDAY):
    made = completed(known, CALENDAR, start, days * 86400, plain=-1)
    return made.at(np.arange(days * 24) * 3600).reshape(days, 24)


def test_days_of_the_same_kind_are_followed_and_spikes_are_not():
    spiked = weeks()
    spiked[[-6, -24 * 3 + 18, -24 * 4 + 18]] = 3000
    expected = [WORKDAY, WORKDAY, WEEKEND, WORKDAY, WORKDAY, WEEKEND, WEEKEND]
    assert days_ahead(before_monday(spiked), 7) == pytest.approx(np.array(expected))


def test_a_change_of_level_carries_on_and_fades():
    risen = weeks()
    risen[-24:] += 20
    above = (days_ahead(before_monday(risen), 2) - WORKDAY).ravel()
    assert above[0] == pytest.approx(20)
    assert (np.diff(above) < 0).all()


def test_the_plain_price_stands_in_when_nothing_recent_is_known():
    assert (days_ahead(NOTHING, 1) == -1).all()
    assert (days_ahead(before_monday(weeks()), 1, MONDAY + timedelta(days=29)) == -1).all()
    assert days_ahead(before_monday(np.array([7.0, 8])), 1)[0].tolist() == [-1] * 22 + [7, 8]


def test_a_value_lasts_until_the_next_but_not_across_a_gap():
    times_s = 900 * np.array([0, 4, 5, 6, 7, 40, 41])
    series = Published.of_samples(times_s, np.array([1, 2, np.nan, 3, 4, 5, 6]))
    assert (series.until_s // 900).tolist() == [4, 5, 7, 8, 41, 42]
    assert series.first_gap_s(0, 4500) is None
    assert [series.first_gap_s(s, 10**6) // 900 for s in (-900, 0, 5400, 36000)] == [-1, 5, 8, 42]


_SERIES = st.dictionaries(st.integers(0, 40), st.sampled_from([-1.0, 0.0, 2.0, np.nan])).map(
    lambda v: Published.of_samples(
        900 * np.array(sorted(v), int), np.array([v[k] for k in sorted(v)])
    )
)


@given(_SERIES, _SERIES)
def test_the_news_alone_bring_a_series_up_to_date(old, new):
    seconds, updated = np.arange(-2, 50) * 900, old.updated(new.news_to(old))
    expected = np.where(np.isnan(new.at(seconds)), old.at(seconds), new.at(seconds))
    np.testing.assert_array_equal(updated.at(seconds), expected)
    assert not len(new.news_to(updated))
