"""Values that cannot be right. A few are a faulty sensor; most of them are a wrong unit."""

import numpy as np
import pandas as pd

from mpcd_adapters.tables.series import counted
from mpcd_models.errors import InputError
from mpcd_models.estimation.level_sensor import possible_volume
from mpcd_models.plant import Station, Tank
from mpcd_models.profile import Floats

WRONG_UNIT = 3.0
"""Less than the 3.6 from L/s to m3/h, and more than any wear."""
SPIKE = 10
HEADS_M = -450, 6000
"""Above sea level, wherever people live."""


class RangeCheck:
    def __init__(self, notes: list[str]) -> None:
        self._notes = notes

    def volumes(self, key: str, tank: Tank, m3: "pd.Series[float]") -> "pd.Series[float]":
        codes, distinct = pd.factorize(m3, use_na_sentinel=False)
        kept = self._kept(key, m3, np.array([possible_volume(tank, v) for v in distinct])[codes])
        if (fullest := kept.max() / tank.max_m3) < 0.02:
            raise _wrong_unit(key, f"the tank is never more than {fullest:.1%} full")
        if fullest < 1 / WRONG_UNIT and np.ptp(m3.index.to_numpy("datetime64[D]")).astype(int) > 1:
            self._notes.append(f"{key}: never more than {fullest:.0%} full; is its unit right?")
        return kept

    def heads(self, key: str, m: "pd.Series[float]") -> "pd.Series[float]":
        return self._kept(key, m, m.between(*HEADS_M).to_numpy())

    def duties(
        self, key: str, values: "pd.Series[float]", running: np.ndarray, tabled: Floats
    ) -> "pd.Series[float]":
        """Flow or power. `running` and the site file's figure, or NaN, are for each sample."""
        at_work = values[running & (values > 0)]
        ratios = (values / tabled)[running & (values > 0)].dropna()
        if len(ratios) > 2 and not 1 / WRONG_UNIT < (ratio := ratios.median()) < WRONG_UNIT:
            raise _wrong_unit(key, f"the records are {ratio:.3g} times the station's figures")
        if len(at_work) < 3:
            return self._kept(key, values, (values > -0.5 * max(values.max(), 1)).to_numpy())
        usual = at_work.median()
        return self._kept(key, values, values.between(-0.5 * usual, SPIKE * usual).to_numpy())

    def _kept(
        self, key: str, values: "pd.Series[float]", possible: np.ndarray
    ) -> "pd.Series[float]":
        wrong = int((~possible & values.notna()).sum())
        if wrong > values.count() / 2:
            raise _wrong_unit(key, f"{wrong / values.count():.0%} of the values cannot be right")
        if wrong:
            self._notes.append(f"{key}: dropped {counted(wrong, 'value')} that cannot be right")
        return values.where(possible)


def tabled(station: Station, pumps: tuple[str, ...], on: Floats, figure: str) -> Floats:
    """The site file's "flow_m3h" or "power_kw" for each row of `on`, which is [sample, pump]."""
    changes = np.r_[True, np.diff(on > 0, axis=0).any(axis=1)]  # far fewer to sort
    patterns, which = np.unique(on[changes] > 0, axis=0, return_inverse=True)
    which = which[np.cumsum(changes) - 1]
    states = (station.state_of(set(np.array(pumps)[pattern])) for pattern in patterns)
    figures = np.array([getattr(state, figure) for state in states])[which]
    # No real pump has a figure as small as 1. It stands in for one that is yet to be fitted.
    known = all(getattr(state, figure) > 1 for g in station.groups for state in g.states[1:])
    return np.where(known & (figures > 0), figures, np.nan)


def _wrong_unit(key: str, cause: str) -> InputError:
    return InputError(f"{key}: {cause}; correct its unit or scale, or the site's own figures")
