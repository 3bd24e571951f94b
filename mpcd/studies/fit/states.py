"""The states of one group of pumps as the records show them, and what there is to say of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpcd.site.plant import SLOWEST
from mpcd.studies.fit.meters import Derived, Meters
from mpcd_models.fitting import KW_PER_M3H_M, LEAST_HOURS, SPEED_BAND, Figure, SteadyPeriod
from mpcd_models.profile import Floats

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
    """By the site file, or by its model."""
    at_speeds: list[FittedSpeed] = field(default_factory=list)


@dataclass(frozen=True)
class UnfittedState:
    pumps: tuple[str, ...]
    run_hours: float
    reason: str


@dataclass(frozen=True)
class Estimate:
    """A figure that the records do not hold."""

    pumps: tuple[str, ...]
    speeds: tuple[float, ...]
    quantity: str
    value: float
    error_share: float
    basis: str


@dataclass(frozen=True)
class Deviation:
    """Of the records from what was expected."""

    pumps: tuple[str, ...]
    quantity: str
    percent: float
    against: str
    error_percent: float = 0.0
    """Of a figure that no meter shows directly."""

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
    """Adds to `fitted` the combinations of the pumps that `meters` covers."""
    if unknown := meters.without_status:
        fitted.notes.append(f"No status for {', '.join(unknown)}: map it in [telemetry.pumps].")
        return
    records = meters.records
    flow_m3h, power_kw = meters.flow_m3h, meters.total(records.power_kw)
    levels = None if meters.has(records.flow_m3h) else meters.from_levels
    if levels and not meters.has(levels.values):
        fitted.notes.append(
            "No flow meter, and no flow shows in the levels: map one in [telemetry.flows], or map"
            " the level of its tank and every pump that fills or draws on that."
        )
    idle = next((s for s in meters.combinations if not s.pumps and not s.is_rare), None)
    if idle and (standing_kw := idle.median(power_kw)) > 0:
        power_kw = power_kw - standing_kw
        fitted.notes.append(f"{standing_kw:.3g} kW, drawn with all pumps off, is not counted.")
    for combination in (combination for combination in meters.combinations if combination.pumps):
        flow, power = meters.figure(combination, flow_m3h, levels), combination.figure(power_kw)
        source, each_kw, supply = "meter" if power else None, power_kw, None
        if not power:
            each_kw = meters.total((supply := meters.from_supply).values)
            power = meters.figure(combination, each_kw, supply)
            source, supply = ("supply meter", supply) if power else (None, None)
        if not power and not combination.is_rare and (share := efficiency(combination)):
            power = combination.figure(each_kw := meters.flow_times_lift * KW_PER_M3H_M / share)
            source = "head" if power else None
        if not flow and not power:
            reason = _why_not(combination, bool(np.isfinite(flow_m3h[combination.rows]).any()))
            fitted.left_out.append(UnfittedState(combination.pumps, combination.run_hours, reason))
            continue
        sources = source, ("levels" if levels else "meter") if flow else None
        state = FittedState(combination.pumps, combination.run_hours, flow, power, *sources)
        if len(speeds := np.unique(combination.speed).tolist()) > 1 or speeds != [1]:
            bands = {speed: combination.at_speed(speed).figure(flow_m3h) for speed in speeds}
            state.flow_by_speed = {speed: band for speed, band in bands.items() if band}
        state.at_speeds = _at_speeds(meters, combination, levels, each_kw, supply)
        fitted.states.append(state)
        if not meters.flow_control:
            fitted.notes += _remarks(combination, flow, power if source == "meter" else None)
    least_m3h = min((s.flow_m3h.value for s in fitted.states if s.flow_m3h), default=np.inf)
    if idle and idle.median(flow_m3h) > 0.05 * least_m3h:
        fitted.notes.append("Its meter shows flow with all pumps off: check it and the statuses.")
    if not meters.combinations:
        fitted.notes.append("No row gives the status of all its pumps.")
        return
    seen = {pump for combination in meters.combinations for pump in combination.pumps}
    fitted.left_out += [
        UnfittedState((pump,), 0.0, "never ran") for pump in meters.pumps if pump not in seen
    ]


def _at_speeds(
    meters: Meters,
    combination: SteadyPeriod,
    levels: Derived | None,
    power_kw: Floats,
    supply: Derived | None,
) -> list[FittedSpeed]:
    """Empty for pumps that always run at full speed."""
    speeds = meters.speeds[:, list(map(meters.pumps.index, combination.pumps))]
    if (speeds[combination.rows] > 1 - SPEED_BAND / 2).all():
        return []
    found: list[FittedSpeed] = []
    for band in combination.by_speed(speeds[combination.rows].mean(axis=1), meters.flow_m3h):
        means = np.average(speeds[band.rows], axis=0, weights=band.hours).round(3).clip(max=1)
        flow, power = (
            meters.figure(band, meters.flow_m3h, levels),
            meters.figure(band, power_kw, supply),
        )
        if flow and means.min() >= SLOWEST and all(own.speeds != tuple(means) for own in found):
            found.append(FittedSpeed(tuple(means.tolist()), flow, power))
    return found


def _why_not(combination: SteadyPeriod, metered: bool) -> str:
    if combination.is_rare:
        return f"too rare; a figure needs {LEAST_HOURS:g} h of steady running"
    return "its flows are mostly missing, zero or scattered" if metered else "no flow is recorded"


def _remarks(combination: SteadyPeriod, flow: Figure | None, power: Figure | None) -> list[str]:
    name, remarks = label(combination.pumps), []
    if combination.short_runs:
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
