"""The flow and power of each combination of pumps. The classes' fields are `mpcd fit`'s JSON."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpcd.site.plant import SLOWEST
from mpcd.studies.fit.meters import Meters, Readings
from mpcd_models.fitting import KW_PER_M3H_M, LEAST_HOURS, SPEED_BAND, Figure, SteadyPeriod

DRIFT_PERCENT = 5.0


@dataclass(frozen=True)
class FittedSpeed:
    """A state of pumps with drives, in one band of speed."""

    speeds: tuple[float, ...]
    """By pump, as a mean over the band."""
    flow_m3h: Figure
    power_kw: Figure | None


@dataclass
class FittedState:
    """One combination of running pumps, over all of its speeds."""

    pumps: tuple[str, ...]
    run_hours: float
    flow_m3h: Figure | None
    power_kw: Figure | None
    power_from: str | None
    """One of "meter", "supply meter" and "head"."""
    flow_from: str | None
    """Either "meter" or "levels"."""
    flow_by_speed: dict[float, Figure] = field(default_factory=dict)
    expected_flow_m3h: float | None = None
    expected_power_kw: float | None = None
    """These two are the site file's figures, or its EPANET model's."""
    at_speeds: list[FittedSpeed] = field(default_factory=list)


@dataclass(frozen=True)
class UnfittedState:
    pumps: tuple[str, ...]
    run_hours: float
    reason: str


@dataclass(frozen=True)
class Estimate:
    """A figure that the records do not hold, and that was worked out from its `basis`."""

    pumps: tuple[str, ...]
    speeds: tuple[float, ...]
    quantity: str
    value: float
    error_share: float
    basis: str


@dataclass(frozen=True)
class Deviation:
    """By how much a recorded flow or power differs from what was expected."""

    pumps: tuple[str, ...]
    quantity: str
    percent: float
    against: str
    error_percent: float = 0.0
    """The uncertainty of a figure that no meter shows directly."""

    @property
    def has_drifted(self) -> bool:
        return abs(self.percent) > max(DRIFT_PERCENT, self.error_percent)


@dataclass
class FittedStation:
    name: str
    pumps: tuple[str, ...]
    states: list[FittedState] = field(default_factory=list)
    left_out: list[UnfittedState] = field(default_factory=list)
    compared: list[Deviation] = field(default_factory=list)
    estimated: list[Estimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    """What the site file still needs."""


def label(pumps: tuple[str, ...]) -> str:
    return " + ".join(pumps)


def fit_states(
    meters: Meters, efficiency: Callable[[SteadyPeriod], float | None], fitted: FittedStation
) -> None:
    """Adds to `fitted` each combination of one group's pumps, with notes on the records.

    Power comes from the first source that gives a figure: the group's meter, the supplier's meter,
    or flow times head over the `efficiency` of that combination.
    """
    if unknown := meters.without_status:
        fitted.notes.append(f"No status for {', '.join(unknown)}: map it in [telemetry.pumps].")
        return
    flows, power_kw = meters.flow, meters.total(meters.records.power_kw)
    if flows.source == "levels" and np.isnan(flows.values).all():
        fitted.notes.append(
            "No flow meter, and no flow shows in the levels: map one in [telemetry.flows], or map"
            " the level of its tank and every pump that fills or draws on that."
        )
    idle = next((s for s in meters.combinations if not s.pumps and not s.is_rare), None)
    if idle and (standing_kw := idle.median(power_kw)) > 0:
        power_kw = power_kw - standing_kw
        fitted.notes.append(f"{standing_kw:.3g} kW, drawn with all pumps off, is not counted.")
    for period in (period for period in meters.combinations if period.pumps):
        sources = [Readings("meter", power_kw), meters.supplied_power]
        if not period.is_rare and (share := efficiency(period)):
            sources.append(Readings("head", meters.flow_times_lift * KW_PER_M3H_M / share))
        powers = next((source for source in sources if source.figure(period)), sources[-1])
        flow, power = flows.figure(period), powers.figure(period)
        if not flow and not power:
            reason = _why_not(period, bool(np.isfinite(flows.values[period.rows]).any()))
            fitted.left_out.append(UnfittedState(period.pumps, period.run_hours, reason))
            continue
        origins = powers.source if power else None, flows.source if flow else None
        state = FittedState(period.pumps, period.run_hours, flow, power, *origins)
        if (speeds := np.unique(period.speed).tolist()) != [1]:
            bands = {s: period.among(period.speed == s).figure(flows.values) for s in speeds}
            state.flow_by_speed = {speed: band for speed, band in bands.items() if band}
        state.at_speeds = _at_speeds(meters, period, powers)
        fitted.states.append(state)
        if not meters.flow_control:
            fitted.notes += _remarks(period, flow, power if powers.source == "meter" else None)
    least_m3h = min((s.flow_m3h.value for s in fitted.states if s.flow_m3h), default=np.inf)
    if idle and idle.median(flows.values) > 0.05 * least_m3h:
        fitted.notes.append("Its meter shows flow with all pumps off: check it and the statuses.")
    if not meters.combinations:
        fitted.notes.append("No row gives the status of all its pumps.")
        return
    seen = {pump for period in meters.combinations for pump in period.pumps}
    fitted.left_out += [
        UnfittedState((p,), 0.0, "never ran") for p in meters.pumps if p not in seen
    ]


def _at_speeds(meters: Meters, period: SteadyPeriod, powers: Readings) -> list[FittedSpeed]:
    """A state for each band of speed. Pumps that always run at full speed have none."""
    speeds = meters.speeds[:, list(map(meters.pumps.index, period.pumps))]
    if (speeds[period.rows] > 1 - SPEED_BAND / 2).all():
        return []
    found: list[FittedSpeed] = []
    for band in period.by_speed(speeds[period.rows].mean(axis=1), meters.flow.values):
        means = np.average(speeds[band.rows], axis=0, weights=band.hours).round(3).clip(max=1)
        flow, power = meters.flow.figure(band), powers.figure(band)
        if flow and means.min() >= SLOWEST and all(own.speeds != tuple(means) for own in found):
            found.append(FittedSpeed(tuple(means.tolist()), flow, power))
    return found


def _why_not(period: SteadyPeriod, metered: bool) -> str:
    if period.is_rare:
        return f"too rare; a figure needs {LEAST_HOURS:g} h of steady running"
    return "its flows are mostly missing, zero or scattered" if metered else "no flow is recorded"


def _remarks(period: SteadyPeriod, flow: Figure | None, power: Figure | None) -> list[str]:
    name, remarks = label(period.pumps), []
    if period.short_runs:
        remarks.append(f"{name} only runs briefly, so rows next to a switch are used.")
    for quantity, figure in (("flow", flow), ("power", power)):
        if figure and figure.outlier_hours > 0.1 * figure.hours:
            hours = f"{figure.outlier_hours:.0f} h"
            remarks.append(f"{name}: {hours} of {quantity} are outliers; check the meter.")
        if figure and abs(change := 100 * (figure.latest / figure.value - 1)) > DRIFT_PERCENT:
            remarks.append(
                f"{name}: {quantity} is {change:+.0f}% in its latest quarter; try a later --start."
            )
    return remarks
