"""Fitting a station that the site file describes itself."""

from dataclasses import replace

import numpy as np

from mpcd.studies.fit.draft import Row, SiteDraft
from mpcd.studies.fit.meters import Meters
from mpcd.studies.fit.states import (
    DRIFT_PERCENT,
    Deviation,
    FittedSpeed,
    FittedState,
    FittedStation,
    fit_states,
    label,
)
from mpcd.studies.history.telemetry import Telemetry
from mpcd_models.fitting import Figure, difference

_FIGURES = {"flow": "flow_m3h", "power": "power_kw"}
SAME_SPEED = 0.01


def fit_station(draft: SiteDraft, name: str, records: Telemetry) -> tuple[FittedStation, list[Row]]:
    """With the rows for the new site file."""
    section, given = draft.site.file.stations[name], draft.rows(name)
    pumps = tuple(dict.fromkeys(pump for row in given for pump in row.pumps))
    fitted = FittedStation(name, pumps)
    independent = bool(section.pumps) and not draft.only_names(name)
    shares_meter = name in records.flow_m3h or name in records.power_kw
    if independent and not shares_meter:
        for pump in pumps:
            fit_states(Meters(records, name, (pump,)), lambda _: section.efficiency, fitted)
        fitted.notes = list(dict.fromkeys(fitted.notes))
    else:
        fit_states(Meters(records, name, pumps), lambda _: section.efficiency, fitted)
        if independent:
            _take_apart(fitted)
    if draft.only_names(name):
        rows = [row for s in fitted.states if s.flow_m3h for row in _rows(Row(s.pumps), s)]
        if not rows:
            fitted.missing.append("No state has a flow: type in states with flow and power.")
        elif unused := [pump for pump in pumps if not any(pump in row.pumps for row in rows)]:
            fitted.notes.append(
                f"The new site file lacks {', '.join(unused)}: mpcd will neither start nor watch"
                " a pump until it is in a state."
            )
    else:
        rows = _merged(fitted, given, independent, section.flow_control)
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.flow is None):
        fitted.missing.append(f"No flow for {', '.join(lacking)}: type it in, or remove the row.")
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.power is None):
        mend = _power_mend(records, fitted, section.efficiency)
        fitted.missing.append(f"No power for {', '.join(lacking)}: {mend}, or type it in.")
    return fitted, rows


def _rows(given: Row, state: FittedState) -> list[Row]:
    """A row that has no figures yet becomes one for each speed at which its pumps have run."""
    if given.flow is None and not given.speeds and state.at_speeds:
        return [_row(Row(state.pumps, speeds=at.speeds), at) for at in state.at_speeds]
    return [_row(given, _figures(given, state))]


def _figures(given: Row, state: FittedState) -> FittedState | FittedSpeed | None:
    """For a row with speeds, those of the band that has them."""
    if not given.speeds:
        return state
    speeds = [given.speeds[given.pumps.index(pump)] for pump in state.pumps]
    gaps = {at: np.abs(np.subtract(at.speeds, speeds)).max() for at in state.at_speeds}
    nearest = min(gaps, key=gaps.__getitem__, default=None)
    return nearest if nearest and gaps[nearest] <= SAME_SPEED else None


def _row(given: Row, found: FittedState | FittedSpeed | None) -> Row:
    figures = {quantity: getattr(found, key, None) for quantity, key in _FIGURES.items()}
    return replace(given, **{key: figure.value for key, figure in figures.items() if figure})


def _merged(
    fitted: FittedStation, given: list[Row], independent: bool, flow_control: bool
) -> list[Row]:
    """No combination is added, since the file's table also says which ones are allowed."""
    states, rows = {frozenset(state.pumps): state for state in fitted.states}, []
    for row in given:
        # A flow that the PLC holds is a setpoint, and no figure to be fitted.
        if not (state := states.get(frozenset(row.pumps))) or flow_control:
            rows.append(row)
            continue
        rows += _rows(row, state)
        if not row.speeds:
            state.expected_flow_m3h, state.expected_power_kw = row.flow, row.power
        for quantity, key in _FIGURES.items():
            figure = getattr(_figures(row, state), key, None)
            if figure and (old := getattr(row, quantity)):
                at = ", at the speeds run" if state.flow_by_speed else ""
                at = f", at {np.mean(row.speeds):.0%} speed" if row.speeds else at
                percent = 100 * (figure.value / old - 1)
                fitted.compared.append(
                    Deviation(row.pumps, quantity, percent, f"the site file{at}")
                )
    states = {pumps: s for pumps, s in states.items() if all(set(r.pumps) != pumps for r in given)}
    for quantity, key in _FIGURES.items():
        new = {frozenset(state.pumps) for state in fitted.states if getattr(state, key)}
        old_rows = (r for r in given if frozenset(r.pumps) not in new)
        if kept := [label(r.pumps) for r in old_rows if getattr(r, quantity) is not None]:
            fitted.notes.append(f"The site file's {quantity} is kept for {', '.join(kept)}.")
    if states and not independent:
        unlisted = ", ".join(label(state.pumps) for state in states.values())
        fitted.notes.append(f"Not in the site file, and not added: {unlisted}. Add it to allow it.")
    return rows


def _take_apart(fitted: FittedStation) -> None:
    """Independent pumps on one meter: one that never runs alone has what it adds to others."""
    states = {frozenset(state.pumps): state for state in fitted.states}
    for pump in fitted.pumps:
        pairs = [
            (s, states[k - {pump}]) for k, s in states.items() if pump in k and k - {pump} in states
        ]
        if frozenset([pump]) not in states and pairs:
            both, rest = max(pairs, key=lambda pair: min(state.run_hours for state in pair))
            flow, power = (_added(getattr(both, k), getattr(rest, k)) for k in _FIGURES.values())
            fitted.states.append(
                replace(
                    both,
                    pumps=(pump,),
                    flow_m3h=flow,
                    power_kw=power,
                    flow_by_speed={},
                    at_speeds=[],
                )
            )
            fitted.left_out = [left for left in fitted.left_out if left.pumps != (pump,)]
            fitted.notes.append(f"{pump} is {label(both.pumps)} less {label(rest.pumps)}.")
    alone = {
        s.pumps[0]: s.flow_m3h.value for s in fitted.states if len(s.pumps) == 1 and s.flow_m3h
    }
    for state in fitted.states:
        if state.flow_m3h and alone.keys() >= set(state.pumps):
            percent = 100 * (state.flow_m3h.value / sum(alone[p] for p in state.pumps) - 1)
            if abs(percent) > DRIFT_PERCENT:
                fitted.notes.append(
                    f"{label(state.pumps)} gives {percent:+.0f}% against the sum of its pumps, so"
                    " they are not independent: list only their names to get a table of states."
                )


def _added(both: Figure | None, rest: Figure | None) -> Figure | None:
    return difference(both, rest) if both and rest else None


def _power_mend(records: Telemetry, fitted: FittedStation, efficiency: float | None) -> str:
    names = {fitted.name, *fitted.pumps}
    if not names & set(records.suction_m) or not names & set(records.delivery_m):
        return "map [telemetry.power], or both [telemetry.suction] and [telemetry.delivery]"
    if efficiency is None:
        return f"give stations.{fitted.name}.efficiency, such as 0.72"
    return "check that the delivery head is above the suction head"
