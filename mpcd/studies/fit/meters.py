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
    steady_periods,
)
from mpcd_models.profile import Bools, Floats


@dataclass(frozen=True, eq=False)
class Term:
    """A state whose flow or power is one unknown of a regression."""

    station: str
    column: str
    """The station or the pump that a meter of it would be on."""
    on: Bools
    """By row of the records."""
    size: float
    """Its flow or, where that is not known, the sum of its pumps' speeds."""


@dataclass(frozen=True)
class Derived:
    """What meters would have shown, by station or pump, and how far off that may be."""

    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    errors: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(
        cls, records: Telemetry, figures: Mapping[Term, tuple[float, float]], most_error: float
    ) -> "Derived":
        """`figures` are each a value and its standard error. One that may be off by a greater share
        than `most_error` is left out."""
        values, errors = (pd.DataFrame(index=records.settings.index) for _ in range(2))
        for term, (value, error) in figures.items():
            if 2 * error < most_error * value:
                values.loc[term.on, term.column] = value
                errors.loc[term.on, term.column] = 2 * error
        return cls(values, errors)

    def __or__(self, other: "Derived") -> "Derived":
        return Derived(
            self.values.combine_first(other.values), self.errors.combine_first(other.errors)
        )


@dataclass(frozen=True)
class Meters:
    """Each series is NaN where it is not known."""

    records: Telemetry
    station: str | None
    """None where no meter covers just these pumps."""
    pumps: tuple[str, ...]
    elevations_m: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Of each pump's suction and delivery gauge."""
    flow_control: bool = False
    apart: bool = False
    """Whether this is one independent pump of its station."""
    from_levels: Derived = field(default_factory=Derived)
    from_supply: Derived = field(default_factory=Derived)
    """Flows from the tanks' rates, and powers from the electricity supplier's meter."""

    @property
    def without_status(self) -> list[str]:
        return [pump for pump in self.pumps if pump not in self.records.settings]

    @cached_property
    def speeds(self) -> Floats:
        """[row, pump]. Under flow control, a share of the greatest rate stands for a speed."""
        speeds, flow_m3h = self.by_pump(self.records.settings), self.flow_m3h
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
        """By the pumps that run, where their flow is metered."""
        on = np.sign(self.by_pump(self.records.settings))
        periods = (p for p in steady_periods(self.pumps, self.records.seconds, on) if p.pumps)
        flow_m3h = self.total(self.records.flow_m3h)
        return {p.pumps: rates for p in periods if (rates := held_rates(p, flow_m3h))}

    @property
    def holds_rates(self) -> bool:
        """Whether the same pumps keep going between flows that are far apart, and stay on them."""
        for period in self.combinations:
            rates = np.array(self.rates.get(period.pumps, [1.0]))
            off = np.abs(self.flow_m3h[period.rows, None] - rates) / rates[-1]
            off = off[np.isfinite(off).all(axis=1)]
            changes = np.count_nonzero(np.diff(off.argmin(axis=1)))
            if changes > 3 and (period.speed == 1).all() and rates[-1] > 1.2 * rates[0]:
                return bool(np.mean(off.min(axis=1) < RATE_SCATTER / 2) > 0.9)
        return False

    @cached_property
    def terms(self) -> list[Term]:
        """One for each combination of pumps and band of speed."""
        speeds = np.nan_to_num(self.speeds)
        bands = np.round(speeds.sum(axis=1) / np.maximum((speeds > 0).sum(axis=1), 1) / SPEED_BAND)
        states = np.c_[speeds > 0, bands] * np.isfinite(self.speeds).all(axis=1, keepdims=True)
        which = np.unique(states, axis=0, return_inverse=True)[1].ravel()
        masks = [which == k for k in np.unique(which[states[:, -1] > 0])]
        sizes = np.array([pd.Series(self.flow_m3h[on]).median() for on in masks], dtype=float)
        counts = np.array([speeds[on].sum(axis=1).mean() for on in masks])
        each = np.median((sizes / counts)[sizes > 0]) if (sizes > 0).any() else 1
        sizes = np.where(sizes > 0, sizes, each * counts)
        column = self.pumps[0] if self.apart else str(self.station)
        return [Term(str(self.station), column, *own) for own in zip(masks, sizes, strict=True)]

    def has(self, frame: pd.DataFrame) -> bool:
        return any(name in frame for name in (self.station, *self.pumps))

    @cached_property
    def flow_m3h(self) -> Floats:
        metered = self.has(self.records.flow_m3h)
        return self.total(self.records.flow_m3h if metered else self.from_levels.values)

    def figure(
        self, period: SteadyPeriod, series: Floats, derived: Derived | None
    ) -> Figure | None:
        """`derived` is where the series comes from, unless that is a meter."""
        if (figure := period.figure(series)) and derived:
            return replace(figure, error=period.median(self.total(derived.errors)))
        return figure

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
            shared = (
                frame[self.station] if self.station in frame else pd.DataFrame(own).mean(axis=1)
            )
            heads_m.append(np.where(np.isnan(own), shared.to_numpy(float)[:, None], own))
        return np.asarray(heads_m[1] - heads_m[0])

    @cached_property
    def flow_times_lift(self) -> Floats:
        on = self.speeds > 0
        each = np.where(on, self.by_pump(self.records.flow_m3h) * self.lifts_m, 0).sum(axis=1)
        lift_m = np.where(on, self.lifts_m, 0).sum(axis=1) / np.maximum(on.sum(axis=1), 1)
        whole = self.flow_m3h * lift_m
        return np.asarray(np.where(np.isnan(each), whole, each))
