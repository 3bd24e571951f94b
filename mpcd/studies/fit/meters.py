"""The records of one group of pumps, whether its meters are on each pump or on the whole."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpcd.studies.history.telemetry import Telemetry
from mpcd_models.fitting import (
    RATE_SCATTER,
    SPEED_BAND,
    Figure,
    SteadyPeriod,
    held_rates,
    mean_speed,
    steady_periods,
)
from mpcd_models.profile import Bools, Floats


@dataclass(frozen=True)
class Readings:
    """A group's flow or power in each row of the records; NaN where it is not known."""

    source: str
    values: Floats
    errors: Floats | None = None
    """Half the width of each value's 95% range, for values that come from a regression."""

    def fill(self, rows: Bools, value: float, standard_error: float, most_error: float) -> None:
        """Enters a regression's result, unless it may be off by over the share `most_error`."""
        assert self.errors is not None
        if 2 * standard_error < most_error * value:
            self.values[rows], self.errors[rows] = value, 2 * standard_error

    def figure(self, period: SteadyPeriod) -> Figure | None:
        if (figure := period.figure(self.values)) and self.errors is not None:
            return replace(figure, error=period.median(self.errors))
        return figure


@dataclass(frozen=True)
class Meters:
    """The records of a station's pumps, or of one that is fitted alone. NaN is not known."""

    records: Telemetry
    station: str
    """Empty for a pump house of an EPANET model, which has meters only on its pumps."""
    pumps: tuple[str, ...]
    elevations_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """By pump: the elevations of its suction gauge and its delivery gauge."""
    flow_control: bool = False
    apart: bool = False
    """Whether this is one independent pump of its station."""

    @cached_property
    def flow(self) -> Readings:
        """From the meters if there are any. Otherwise `flows_from_levels` fills it in."""
        if self.has(self.records.flow_m3h):
            return Readings("meter", self.total(self.records.flow_m3h))
        return Readings("levels", *np.full((2, len(self.records.settings)), np.nan))

    @cached_property
    def supplied_power(self) -> Readings:
        """`power_from_meter` fills it in, from the electricity supplier's meter."""
        return Readings("supply meter", *np.full((2, len(self.records.settings)), np.nan))

    @property
    def without_status(self) -> list[str]:
        return [pump for pump in self.pumps if pump not in self.records.settings]

    @cached_property
    def speeds(self) -> Floats:
        """[row, pump]. Under flow control, the rate's share of the greatest counts as the speed."""
        speeds, flow_m3h = self.by_pump(self.records.settings), self.flow.values
        for pumps, rates in self.rates.items() if self.flow_control else ():
            rows = ((speeds > 0) == np.isin(self.pumps, pumps)).all(axis=1)
            nearest = np.abs(np.nan_to_num(flow_m3h[rows, None], nan=np.inf) - rates).argmin(axis=1)
            speeds[rows] = np.sign(speeds[rows]) * np.take(rates, nearest)[:, None] / rates[-1]
        return speeds

    @cached_property
    def combinations(self) -> list[SteadyPeriod]:
        return steady_periods(self.pumps, self.records.seconds, self.speeds)

    @cached_property
    def rates(self) -> dict[tuple[str, ...], list[float]]:
        """For each combination of pumps, the metered flows that it held for long."""
        on = np.sign(self.by_pump(self.records.settings))
        periods = (p for p in steady_periods(self.pumps, self.records.seconds, on) if p.pumps)
        flow_m3h = self.total(self.records.flow_m3h)
        return {p.pumps: rates for p in periods if (rates := held_rates(p, flow_m3h))}

    @property
    def holds_rates(self) -> bool:
        """Whether the flow looks controlled: the same pumps move between distinct, steady rates."""
        for period in self.combinations:
            rates = np.array(self.rates.get(period.pumps, [1.0]))
            off = np.abs(self.flow.values[period.rows, None] - rates) / rates[-1]
            off = off[np.isfinite(off).all(axis=1)]
            changes = np.count_nonzero(np.diff(off.argmin(axis=1)))
            if changes > 3 and (period.speed == 1).all() and rates[-1] > 1.2 * rates[0]:
                return bool(np.mean(off.min(axis=1) < RATE_SCATTER / 2) > 0.9)
        return False

    @cached_property
    def states(self) -> list[Bools]:
        """The rows of each combination of pumps and band of speed: a regression's unknowns."""
        speeds = np.nan_to_num(self.speeds)
        bands = np.round(mean_speed(speeds) / SPEED_BAND)
        states = np.c_[speeds > 0, bands] * np.isfinite(self.speeds).all(axis=1, keepdims=True)
        which = np.unique(states, axis=0, return_inverse=True)[1].ravel()
        return [which == k for k in np.unique(which[states[:, -1] > 0])]

    def has(self, frame: pd.DataFrame) -> bool:
        """Whether `frame` has a column for the station or for any of these pumps."""
        return any(name in frame for name in (self.station, *self.pumps))

    def by_pump(self, frame: pd.DataFrame) -> Floats:
        return np.array(frame.reindex(self.records.settings.index, columns=list(self.pumps)), float)

    def total(self, frame: pd.DataFrame) -> Floats:
        """The station's own meter, or else the sum over the pumps that run."""
        if self.station in frame:
            return frame[self.station].to_numpy(float)
        on = self.by_pump(self.records.settings) > 0
        return np.asarray(np.where(on, self.by_pump(frame), 0).sum(axis=1))

    @cached_property
    def lifts_m(self) -> Floats:
        """[row, pump]. A pump without a gauge of its own has the station's, or its neighbours'."""
        heads_m = []
        for side, frame in enumerate((self.records.suction_m, self.records.delivery_m)):
            heights_m = [self.elevations_m.get(pump, (0, 0))[side] for pump in self.pumps]
            own = self.by_pump(frame) + heights_m
            shared = frame.get(self.station, pd.DataFrame(own).mean(axis=1))
            heads_m.append(np.where(np.isnan(own), shared.to_numpy(float)[:, None], own))
        return np.asarray(heads_m[1] - heads_m[0])

    @cached_property
    def flow_times_lift(self) -> Floats:
        """In m3/h times m, which is in proportion to the hydraulic power."""
        on = self.speeds > 0
        each = np.where(on, self.by_pump(self.records.flow_m3h) * self.lifts_m, 0).sum(axis=1)
        lift_m = np.where(on, self.lifts_m, 0).sum(axis=1) / np.maximum(on.sum(axis=1), 1)
        return np.asarray(np.where(np.isnan(each), self.flow.values * lift_m, each))
