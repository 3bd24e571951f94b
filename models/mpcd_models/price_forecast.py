"""Spot prices, or carbon intensity, beyond what is published.

Each quarter of an hour gets the median of recent days of the same kind, so a spike is not
expected again. The last day's distance from those medians carries on, and fades.
"""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from mpcd_models.calendar import Calendar
from mpcd_models.profile import DAY_S, Floats, Ints, Profile
from mpcd_models.published import Published

SLOT_S = 900
HISTORY_S = 28 * DAY_S
LIKE_DAYS = 12
KEPT_PER_DAY = 0.8
"""The share of the last day's distance that is left a day later."""
_EPOCH = datetime.fromtimestamp(0, UTC)


def completed(
    known: Published, calendar: Calendar, start: datetime, duration_s: int, plain: float
) -> Profile:
    """In one column: what is published, else the forecast, else `plain`."""
    from_s = int(start.timestamp())
    until_s = from_s + duration_s
    slots_s = np.arange(from_s - from_s % SLOT_S + SLOT_S, until_s, SLOT_S)
    edges_s = np.union1d(known.between(from_s, until_s).edges_s, np.r_[from_s, slots_s, until_s])
    values = known.at(edges_s[:-1])
    if (lacking := np.isnan(values)).any():
        values[lacking] = forecast(
            known.between(from_s - HISTORY_S, until_s), calendar, edges_s[:-1][lacking]
        )
    return Profile.of_changes(edges_s - from_s, np.nan_to_num(values, nan=plain)[:, None])


def forecast(known: Published, calendar: Calendar, seconds: Ints, quantile: float = 0.5) -> Floats:
    """At `seconds` since 1970. NaN for a time of day that `known` has never had."""
    if not len(known):
        return np.full(len(seconds), np.nan)
    end_s = int(known.until_s[-1])
    past_s = np.arange(known.from_s[0] // SLOT_S * SLOT_S, end_s, SLOT_S)
    thirds = pd.DataFrame(known.at(past_s[:, None] + np.arange(150, SLOT_S, 300)))
    past = _slots(calendar, past_s).assign(value=thirds.mean(axis=1), second=past_s).dropna()

    def quantiles(share: float, *keys: str) -> "pd.Series[float]":
        return past.groupby([*keys]).tail(LIKE_DAYS).groupby([*keys])["value"].quantile(share)

    tables = {q: (quantiles(q, "kind", "slot"), quantiles(q, "slot")) for q in {0.5, quantile}}

    def usual(slots: pd.DataFrame, share: float = 0.5) -> Floats:
        of_kind, of_any = tables[share]
        alike = of_kind.reindex(pd.MultiIndex.from_frame(slots[["kind", "slot"]])).to_numpy()
        return np.where(np.isnan(alike), of_any.reindex(slots["slot"]).to_numpy(), alike)

    last = past[past["second"] >= end_s - DAY_S]
    distance = np.median(last["value"].to_numpy() - usual(last)) if len(last) else 0.0
    fading = KEPT_PER_DAY ** (np.abs(seconds // 3600 * 3600 - end_s) / DAY_S)
    return np.asarray(usual(_slots(calendar, seconds), quantile) + distance * fading)


def _slots(calendar: Calendar, seconds: Ints) -> pd.DataFrame:
    """The kinds of day are working days, Saturdays, and Sundays with holidays."""
    times = calendar.local(_EPOCH, seconds)
    kind = np.where(calendar.is_holiday(times), 6, np.maximum(times.day_of_week, 4))
    return pd.DataFrame({"kind": kind, "slot": (times.hour * 60 + times.minute) * 60 // SLOT_S})
