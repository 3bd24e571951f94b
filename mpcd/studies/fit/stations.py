"""Fitting a station that the site file describes itself."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product, zip_longest

import numpy as np

from mpcd.studies.fit.draft import Row, SiteDraft, Table
from mpcd.studies.fit.estimates import with_estimates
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
from mpcd_models.fitting import RATE_SCATTER, Figure, difference

_FIGURES = {"flow": "flow_m3h", "power": "power_kw"}
SAME_SPEED = 0.01
ADDS_UP = 0.03
"""Pumps are independent if running together changes their figures by less than this share."""


def meter_groups(draft: SiteDraft, name: str, records: Telemetry) -> list[Meters]:
    """One for the station, or one for each pump if they are independent and share no meter."""
    section = draft.site.file.stations[name]
    pumps = tuple(dict.fromkeys(pump for row in draft.rows(name) for pump in row.pumps))
    whole, only_names = Meters(records, name, pumps), draft.only_names(name)
    if section.flow_control or (only_names and whole.holds_rates):
        return [replace(whole, flow_control=True)]
    independent = _keep_their_flows(whole) if only_names else not section.states
    if independent and name not in records.flow_m3h and name not in records.power_kw:
        return [Meters(records, name, (pump,), apart=True) for pump in pumps]
    return [whole]


def fit_station(draft: SiteDraft, name: str, groups: list[Meters]) -> tuple[FittedStation, Table]:
    section, given, first = draft.site.file.stations[name], draft.rows(name), groups[0]
    fitted = FittedStation(name, tuple(pump for group in groups for pump in group.pumps))
    independent = first.apart or not (section.states or draft.only_names(name))
    for group in groups:
        fit_states(group, lambda _: section.efficiency, fitted)
    fitted.notes = list(dict.fromkeys(fitted.notes))
    if independent and not first.apart:
        _take_apart(fitted)
    if draft.only_names(name):
        states = [state for state in fitted.states if state.flow_m3h]
        if _add_up(states, fitted.pumps) and not first.flow_control:
            states, independent = [state for state in states if len(state.pumps) == 1], True
        rows = [row for s in states for row in _rows([Row(s.pumps)], s, first.flow_control)]
        fitted.notes += _about_new(fitted, rows, independent, first.flow_control)
        if not rows:
            fitted.missing.append("No state has a flow: type in states with flow and power.")
    else:
        rows = _merged(fitted, given, independent, section.flow_control)
    rows = with_estimates(rows, section, fitted)
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.flow is None):
        fitted.missing.append(f"No flow for {', '.join(lacking)}: type it in, or remove the row.")
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.power is None):
        mend = _power_mend(first.records, fitted, section.efficiency)
        fitted.missing.append(f"No power for {', '.join(lacking)}: {mend}, or type it in.")
    return fitted, Table(rows, independent, first.flow_control)


def _keep_their_flows(meters: Meters) -> bool:
    """Whether the pumps have all run together, and their own meters show no effect of that."""
    periods = [period for period in meters.combinations if not period.is_rare]
    if len(meters.pumps) < 2 or len(periods) < 2 or periods[-1].pumps != meters.pumps:
        return False
    flows = [
        [period.median(own) for period in periods if pump in period.pumps]
        for pump, own in zip(meters.pumps, meters.by_pump(meters.records.flow_m3h).T, strict=True)
    ]
    return max(map(len, flows)) > 1 and all(np.ptp(own) < ADDS_UP * own[0] for own in flows)


def _add_up(states: list[FittedState], pumps: tuple[str, ...]) -> bool:
    """Whether the pumps have run alone and all together, and each state is the sum of its pumps."""
    found = {state.pumps: state for state in states}
    if len(pumps) < 2 or not found.keys() >= {pumps, *((pump,) for pump in pumps)}:
        return False
    for state, key in product(states, _FIGURES.values()):
        whole, *parts = (getattr(s, key) for s in (state, *(found[p,] for p in state.pumps)))
        if whole and not (
            all(parts) and abs(sum(part.value for part in parts) / whole.value - 1) < ADDS_UP
        ):
            return False
    return True


def _about_new(
    fitted: FittedStation, rows: list[Row], independent: bool, flow_control: bool
) -> Iterator[str]:
    if independent:
        yield "Its pumps do not affect each other, so any combination of them is allowed."
    if flow_control:
        yield "Its flow is held at set rates, so mpcd needs a tag for the rate to control it."
    if rows and (unused := [p for p in fitted.pumps if not any(p in row.pumps for row in rows)]):
        yield (
            f"The new site file lacks {', '.join(unused)}: mpcd will neither start nor watch"
            " a pump until it is in a state."
        )


def _rows(given: list[Row], state: FittedState, flow_control: bool) -> list[Row]:
    """`given` are the file's rows of those pumps. One that has no figures yet becomes one for
    each speed or rate at which they have run."""
    if flow_control and not given[0].speeds:
        return _at_rates(given, [*state.at_speeds] or [state])
    if given[0].flow is None and not given[0].speeds and state.at_speeds:
        return [
            _row(replace(given[0], pumps=state.pumps, speeds=at.speeds), at)
            for at in state.at_speeds
        ]
    return [_row(row, _figures(row, state)) for row in given]


def _at_rates(given: list[Row], rates: list[FittedState | FittedSpeed]) -> list[Row]:
    """A flow that the file gives is a setpoint, and stays. Rows without one get the other rates."""
    rows, free = [], [rate for rate in rates if rate.flow_m3h]
    for row in (row for row in given if row.flow):
        flows = np.array([rate.flow_m3h.value for rate in free if rate.flow_m3h])
        near = np.flatnonzero(np.isclose(flows, row.flow or 0, RATE_SCATTER))
        rows.append(replace(_row(row, free.pop(near[0])), flow=row.flow) if len(near) else row)
    if blank := [row for row in given if not row.flow]:
        pairs = zip_longest(blank, free)
        rows += [_row(row or blank[-1], rate) for row, rate in pairs]
    return rows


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
    for pumps in dict.fromkeys(frozenset(row.pumps) for row in given):
        alike = [row for row in given if set(row.pumps) == pumps]
        rows += _rows(alike, states[pumps], flow_control) if pumps in states else alike
    for row in given:
        # A flow that the PLC holds is a setpoint, and cannot drift.
        if not (state := states.get(frozenset(row.pumps))) or flow_control:
            continue
        if not row.speeds:
            state.expected_flow_m3h, state.expected_power_kw = row.flow, row.power
        for quantity, key in _FIGURES.items():
            figure = getattr(_figures(row, state), key, None)
            if figure and (old := getattr(row, quantity)):
                at = ", at the speeds run" if state.flow_by_speed else ""
                at = f", at {np.mean(row.speeds):.0%} speed" if row.speeds else at
                percent = 100 * (figure.value / old - 1)
                error = 100 * figure.error / old * (getattr(state, f"{quantity}_from") != "meter")
                fitted.compared.append(
                    Deviation(row.pumps, quantity, percent, f"the site file{at}", error)
                )
    states = {pumps: s for pumps, s in states.items() if all(set(r.pumps) != pumps for r in given)}
    for quantity, key in _FIGURES.items():
        new = {frozenset(state.pumps) for state in fitted.states if getattr(state, key)}
        old_rows = (r for r in given if frozenset(r.pumps) not in new)
        if kept := dict.fromkeys(label(r.pumps) for r in old_rows if getattr(r, quantity)):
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
        return (
            "give --meter FILE or the station's lift or rated_power, map [telemetry.power], or map"
            " both [telemetry.suction] and [telemetry.delivery]"
        )
    if efficiency is None:
        return f"give stations.{fitted.name}.efficiency, such as 0.72"
    return "check that the delivery head is above the suction head"
