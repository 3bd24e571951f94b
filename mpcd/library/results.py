"""What the library's functions return: the command's JSON, with frames beside it."""

import json
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mpcd.report.comparison import Comparison
from mpcd.report.page import render_brief
from mpcd.report.steps import replayed_rows, step_frame


class Fields(dict[str, Any]):
    """A JSON object whose keys are attributes too: `result.baseline.cost`, `result["cost"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"no field {name!r}; there are {', '.join(self)}")
        return self[name]

    def __dir__(self) -> Iterable[str]:
        return [*super().__dir__(), *self]


def fields_of(summary: Mapping[str, Any], plain: Callable[[str], str]) -> Fields:
    """A study's summary as the command would print it, with `plain` applied to its text."""
    found: Fields = json.loads(plain(json.dumps(summary, default=str)), object_hook=Fields)
    return found


class Result(Fields):
    """The result of `plan`, `replay` or `savings`. In a notebook it shows its figures and charts.

    Attributes:
        cost (float): Of the whole period, in the site's currency.
        saving (float): Against the recorded operation or else the baseline, at equal end levels.
        saving_percent (float): The saving, as a percentage of what that operation costs.
        violations (list[str]): Each limit that is broken. Check that it is empty.
        kwh (float): The energy used.
        peak_kw (float): The highest power.
        starts (dict[str, int]): By pump.
        lowest_reserve_percent (float): The least that any tank holds, in percent of its most.
        tanks (Fields): By tank, its volumes and its `supply_hours`: `lowest` and `typical`.
        unserved_m3 (float): What customers lacked while a tank was empty.
        baseline (Fields): The same fields under level control, or a model's own controls.
    """

    if TYPE_CHECKING:
        cost: float
        saving: float
        saving_percent: float
        violations: list[str]
        kwh: float
        peak_kw: float
        starts: dict[str, int]
        lowest_reserve_percent: float
        tanks: Fields
        unserved_m3: float
        baseline: Fields

    def __init__(self, fields: Fields, comparison: Comparison) -> None:
        super().__init__(fields)
        self._comparison = comparison

    @cached_property
    def schedule(self) -> pd.DataFrame:
        """A column for each pump or valve, and a row for each step and each switch.

        A row holds until the next. 0 is off, 1 is on, and a value between is a relative speed.
        """
        result = self._comparison
        schedule = result.outcome.schedule
        seconds = np.union1d(result.problem.edges_s[:-1], schedule.settings.edges_s[:-1])
        return replayed_rows(result, seconds, schedule.settings.at(seconds), schedule.links)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The water in each tank in m3, at each step, each switch and the end."""
        result = self._comparison
        seconds = np.union1d(result.problem.edges_s, result.outcome.schedule.settings.edges_s[:-1])
        volume_m3 = result.outcome.trajectory.volume_at(seconds)
        return replayed_rows(result, seconds, volume_m3, result.problem.plant.tank_names)

    @cached_property
    def levels_m(self) -> pd.DataFrame:
        """The level in metres at the times of `levels`, for the tanks whose shape is known."""
        curves = ((tank.name, tank.curve) for tank in self._comparison.problem.plant.tanks)
        metres = {k: curve.level_m(self.levels[k].to_numpy()) for k, curve in curves if curve}
        return pd.DataFrame(metres, self.levels.index)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each step, with the columns of `--csv`."""
        return step_frame(self._comparison)

    def __repr__(self) -> str:
        result = self._comparison
        broken = f"; {len(self.violations)} limits broken" * bool(self.violations)
        return f"<{result.title} for {self.site}, {result.period}: {result.headline}{broken}>"

    def _repr_html_(self) -> str:
        return render_brief(self._comparison)


class Forecast(Fields):
    """The result of `forecast`.

    Attributes:
        frame (pandas.DataFrame): A column for each series, by local time.
        quantiles (pandas.DataFrame): Columns such as `NAME q05`, for 5, 25, 50, 75 and 95%.
        basis (dict[str, str]): What each series was forecast from.
        notes (list[str]): What was dropped or assumed.
    """

    def __init__(self, fields: Fields, frame: pd.DataFrame, quantiles: pd.DataFrame) -> None:
        super().__init__(fields)
        self.frame, self.quantiles = frame.rename_axis("time"), quantiles.rename_axis("time")


class Bill(Fields):
    """The result of `bill`.

    Attributes:
        total (float): Of all billing months.
        periods (list[Fields]): Each month's `first_day`, `total` and `lines`.
        notes (list[str]): What was left out or assumed.
    """

    @property
    def lines(self) -> pd.DataFrame:
        """A row for each charge of each month."""
        return pd.DataFrame([line for period in self.periods for line in period.lines])


class Fit(Fields):
    """The result of `fit`.

    Attributes:
        stations (list[Fields]): Each with its fitted `states`, in m3/h and kW.
        drift (list[Fields]): The figures that are over 5% from the site's.
        notes (list[str]): What was dropped or assumed.
    """

    @property
    def states(self) -> pd.DataFrame:
        """A row for each fitted state."""
        rows = [{"station": s.name, **state} for s in self.stations for state in s.states]
        return pd.json_normalize(rows, sep="_")
