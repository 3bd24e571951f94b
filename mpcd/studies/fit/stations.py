"""From a station's fitted states to its rows in the site file."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product, zip_longest

import numpy as np

from mpcd.site.plant import EVERY_PUMP, StationSection
from mpcd.studies.fit.draft import Row, SiteDraft, Table
from mpcd.studies.fit.meters import Meters
from mpcd.studies.fit.states import (
    DRIFT_PERCENT,
    Deviation,
    Estimate,
    FittedSpeed,
    FittedState,
    FittedStation,
    fit_states,
    label,
)
from mpcd.studies.history.telemetry import Telemetry
from mpcd_models.fitting import KW_PER_M3H_M, RATE_SCATTER, difference

SAME_SPEED = 0.01
_FIGURES = {"flow": "flow_m3h", "power": "power_kw"}
ADDS_UP = 0.03
"""Pumps are independent if running together changes their figures by less than this share."""
USUAL_EFFICIENCY = 0.7
USUAL_LOAD = 0.85
"""What a pump draws at its duty, as a share of its motor's rating."""
AFFINITY_ERROR, LIFT_ERROR, RATING_ERROR = 0.1, 0.2, 0.25
"""How far off each kind of estimate may be, as a share."""


def meter_groups(draft: SiteDraft, name: str, records: Telemetry) -> list[Meters]:
    """One group for the station, or one for each independent pump if they share no meter."""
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
    """What the records show of one station, and its new rows. `groups` are the whole site's."""
    groups = [group for group in groups if group.station == name]
    section, given, first = draft.site.file.stations[name], draft.rows(name), groups[0]
    fitted = FittedStation(name, tuple(pump for group in groups for pump in group.pumps))
    independent = first.apart or not (section.states or draft.only_names(name))
    for group in groups:
        fit_states(group, lambda _: section.efficiency, fitted)
    fitted.notes = list(dict.fromkeys(fitted.notes))
    if independent and not first.apart:
        _take_apart(fitted)
    if draft.only_names(name):
        rows, independent = _new_rows(fitted, independent, first.flow_control)
    else:
        rows = _merged(fitted, given, independent, section.flow_control)
    for i, row in enumerate(measured := list(rows)):
        for guess in _estimates(row, measured, section):
            fitted.estimated.append(guess)
            rows[i] = rows[i].having(guess.quantity, guess.value)
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.flow is None):
        fitted.missing.append(f"No flow for {', '.join(lacking)}: type it in, or remove the row.")
    if lacking := dict.fromkeys(label(row.pumps) for row in rows if row.power is None):
        mend = _power_mend(first.records, fitted, section.efficiency)
        fitted.missing.append(f"No power for {', '.join(lacking)}: {mend}, or type it in.")
    return fitted, Table(rows, independent, first.flow_control)


def _new_rows(fitted: FittedStation, apart: bool, flow_control: bool) -> tuple[list[Row], bool]:
    """The rows of a station that only names its pumps, and whether those are independent."""
    states = [state for state in fitted.states if state.flow_m3h]
    if _add_up(states, fitted.pumps) and not flow_control:
        states, apart = [state for state in states if len(state.pumps) == 1], True
    rows = [row for state in states for row in _rows([Row(state.pumps)], state, flow_control)]
    say = fitted.notes.append
    if apart:
        say("Its pumps do not affect each other, so any combination of them is allowed.")
    if flow_control:
        say("Its flow is held at set rates, so mpcd needs a tag for the rate to control it.")
    if not rows:
        fitted.missing.append("No state has a flow: type in states with flow and power.")
    elif unused := [p for p in fitted.pumps if not any(p in row.pumps for row in rows)]:
        risk = "mpcd will neither start nor watch a pump until it is in a state"
        say(f"The new site file lacks {', '.join(unused)}: {risk}.")
    return rows, apart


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


def _rows(given: list[Row], state: FittedState, flow_control: bool) -> list[Row]:
    """The file's rows for one combination of pumps, with its fitted figures.

    A row that has no figures yet becomes one row for each speed or rate that was run.
    """
    if flow_control and not given[0].speeds:
        return _at_rates(given, [*state.at_speeds] or [state])
    if given[0].flow is None and not given[0].speeds and state.at_speeds:
        blank = replace(given[0], pumps=state.pumps)
        return [_row(replace(blank, speeds=at.speeds), at) for at in state.at_speeds]
    return [_row(row, _figures(row, state)) for row in given]


def _at_rates(given: list[Row], rates: list[FittedState | FittedSpeed]) -> list[Row]:
    """Under flow control. A row keeps its flow, a setpoint; blank rows get the other rates."""
    rows, free = [], [rate for rate in rates if rate.flow_m3h]
    for row in (row for row in given if row.flow):
        flows = np.array([rate.flow_m3h.value for rate in free if rate.flow_m3h])
        near = np.flatnonzero(np.isclose(flows, row.flow or 0, RATE_SCATTER))
        rows.append(replace(_row(row, free.pop(near[0])), flow=row.flow) if len(near) else row)
    if blank := [row for row in given if not row.flow]:
        rows += [_row(row or blank[-1], rate) for row, rate in zip_longest(blank, free)]
    return rows


def _figures(given: Row, state: FittedState) -> FittedState | FittedSpeed | None:
    """The fitted figures that apply to a row: for a row with speeds, those of the same band."""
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
    """The file's rows with new figures. None is added, since they also say what is allowed."""
    states, rows = {frozenset(state.pumps): state for state in fitted.states}, []
    for pumps in (listed := dict.fromkeys(frozenset(row.pumps) for row in given)):
        alike = [row for row in given if set(row.pumps) == pumps]
        rows += _rows(alike, states[pumps], flow_control) if pumps in states else alike
    for row in given:
        # A flow that the PLC holds is a setpoint, and cannot drift.
        if (state := states.get(frozenset(row.pumps))) and not flow_control:
            fitted.compared += _deviations(row, state)
            if not row.speeds:
                state.expected_flow_m3h, state.expected_power_kw = row.flow, row.power
    for quantity, key in _FIGURES.items():
        old_rows = (r for r in given if not getattr(states.get(frozenset(r.pumps)), key, None))
        if kept := dict.fromkeys(label(r.pumps) for r in old_rows if getattr(r, quantity)):
            fitted.notes.append(f"The site file's {quantity} is kept for {', '.join(kept)}.")
    unlisted = ", ".join(label(state.pumps) for on, state in states.items() if on not in listed)
    if unlisted and not independent:
        fitted.notes.append(f"Not in the site file, and not added: {unlisted}. Add it to allow it.")
    return rows


def _deviations(row: Row, state: FittedState) -> Iterator[Deviation]:
    at = ", at the speeds run" if state.flow_by_speed else ""
    at = f", at {row.speed:.0%} speed" if row.speeds else at
    for quantity, key in _FIGURES.items():
        if (figure := getattr(_figures(row, state), key, None)) and (old := getattr(row, quantity)):
            percent = 100 * (figure.value / old - 1)
            error = 100 * figure.error / old * (getattr(state, f"{quantity}_from") != "meter")
            yield Deviation(row.pumps, quantity, percent, f"the site file{at}", error)


def _take_apart(fitted: FittedStation) -> None:
    """For independent pumps on one meter. One that never ran alone gets what it adds to others."""
    states = {frozenset(state.pumps): state for state in fitted.states}
    for pump in fitted.pumps:
        pairs = [
            (s, states[k - {pump}]) for k, s in states.items() if pump in k and k - {pump} in states
        ]
        if frozenset([pump]) not in states and pairs:
            both, rest = max(pairs, key=lambda pair: min(state.run_hours for state in pair))
            flow = difference(both.flow_m3h, rest.flow_m3h)
            power = difference(both.power_kw, rest.power_kw)
            origins = both.power_from, both.flow_from
            fitted.states.append(FittedState((pump,), both.run_hours, flow, power, *origins))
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


def _estimates(row: Row, rows: list[Row], section: StationSection) -> Iterator[Estimate]:
    """Stand-ins for the figures that `row` lacks, from the best basis that there is."""
    alike = [other for other in rows if set(other.pumps) == set(row.pumps) and other.speeds]
    estimate, flow_m3h = partial(Estimate, row.pumps, row.speeds), row.flow
    known = np.array([(other.speed, other.flow) for other in alike if other.flow], dtype=float)
    if flow_m3h is None and len(known) > 1 and np.ptp(known[:, 0]) > 0:
        # On a quadratic curve against a static head, flow squared is linear in speed squared.
        squared = np.polyval(np.polyfit(known[:, 0] ** 2, known[:, 1] ** 2, 1), row.speed**2)
        if squared > 0:
            flow_m3h = float(np.sqrt(squared))
            yield estimate("flow", flow_m3h, AFFINITY_ERROR, "its other speeds")
    if row.power is not None:
        return
    ratings = section.rated_power
    if powers := [(other.speed, other.power) for other in alike if other.power]:
        speed, kw = min(powers, key=lambda pair: abs(pair[0] - row.speed))
        yield estimate("power", kw * (row.speed / speed) ** 3, AFFINITY_ERROR, "its other speeds")
    elif section.lift and flow_m3h:
        kw = flow_m3h * section.lift * KW_PER_M3H_M / (section.efficiency or USUAL_EFFICIENCY)
        yield estimate("power", kw, LIFT_ERROR, "the lift")
    elif all(pump in ratings or EVERY_PUMP in ratings for pump in row.pumps):
        rated_kw = np.array([ratings.get(pump) or ratings[EVERY_PUMP] for pump in row.pumps])
        kw = float((USUAL_LOAD * rated_kw * np.array(row.speeds or 1) ** 3).sum())
        yield estimate("power", kw, RATING_ERROR, "the rated power")
