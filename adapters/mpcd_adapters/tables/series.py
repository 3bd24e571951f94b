"""Small helpers for series over UTC time, and for the notes about them."""

from collections.abc import Sequence
from datetime import UTC

import numpy as np
import pandas as pd

from mpcd_models.profile import Ints


def as_index(ms: Ints) -> pd.DatetimeIndex:
    """From ms since 1970."""
    return pd.DatetimeIndex((ms * 1000).astype("datetime64[us]"), tz=UTC)


def ms_of(timed: "pd.Series[float] | pd.DataFrame") -> Ints:
    """The times of its index, in ms since 1970."""
    return np.asarray(pd.DatetimeIndex(timed.index).to_numpy("datetime64[ms]").astype(int))


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def some(things: Sequence[object]) -> str:
    return ", ".join(map(str, things[:4])) + ", ..." * (len(things) > 4)
