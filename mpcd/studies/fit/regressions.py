"""Flows and powers that no meter shows directly, by regression on the pumps' statuses."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mpcd.studies.fit.meters import Meters
from mpcd.studies.history.telemetry import Telemetry
from mpcd_adapters.tables.power import Load
from mpcd_models import mass_balance
from mpcd_models.errors import InputError
from mpcd_models.fitting import SETTLE_S, robust_fit
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, changed_rows

AROUND_S = 1800
"""A tank's rate of filling is taken over this long before a switch, and after it."""
FEWEST_INTERVALS = 48
MOST_FLOW_ERROR, MOST_POWER_ERROR = 0.25, 0.6
"""A figure that may be off by a greater share is dropped. Even a rough power is of some use."""
MOST_UNSURE = 0.35
"""An interval is left out if the statuses are in doubt for more than this share of it."""
STATE_SPREAD, HOURLY_SPREAD = 0.1, 0.05
"""The priors: a state's energy per m3 is within the first share of its station's, and the other
load in any hour is within the second share of the meter's mean."""


def flows_from_levels(plant: Plant, records: Telemetry, groups: Sequence[Meters]) -> None:
    """Fills in `flow` for the groups that have no flow meter.

    A switch makes a step in the rate at which a tank fills. Demand changes little between the half
    hours before and after it, and so drops out. Each flow is taken from the zone, fed or drawn on,
    that gives the smaller error.
    """
    names = [station.name for station in plant.stations]
    terms = [(g, on) for g in groups if not g.has(records.flow_m3h) for on in g.states]
    metered_m3h = np.zeros((len(records.settings), len(names)))
    for group in groups:
        if group.has(records.flow_m3h) or group.without_status:
            metered_m3h[:, names.index(group.station)] += group.total(records.flow_m3h)
    seconds, least_errors = records.seconds, np.full(len(terms), np.inf)
    volume_m3 = records.volume_m3.reindex(columns=list(plant.tank_names)).to_numpy(float)
    risen_m3h = np.diff(volume_m3, axis=0) * HOUR_S / np.diff(seconds)[:, None]
    gained_m3h = -mass_balance.demand(plant, (metered_m3h[:-1] + metered_m3h[1:]) / 2, risen_m3h)
    flows_m3h = np.zeros(len(terms))
    for signs, gain_m3h in zip(plant.into_zones.T, gained_m3h.T, strict=True):
        sign = dict(zip(names, signs.tolist(), strict=True))
        own = {i: sign[g.station] * on for i, (g, on) in enumerate(terms) if sign[g.station]}
        if not own:
            continue
        near = [group.speeds for group in groups if sign[group.station]]
        found = step_sizes(seconds, np.column_stack(list(own.values())), near, gain_m3h)
        for i, m3h, error in zip(own, *found, strict=False):
            if error < least_errors[i]:
                flows_m3h[i], least_errors[i] = m3h, error
    for (group, on), m3h, error in zip(terms, flows_m3h, least_errors, strict=True):
        group.flow.fill(on, m3h, error, MOST_FLOW_ERROR)


def step_sizes(
    seconds: Floats, running: Floats, near: list[Floats], gain_m3h: Floats
) -> tuple[Floats, Floats]:
    """What each column of `running` adds to `gain_m3h`, and the standard errors of that.

    `running` is by row, and `gain_m3h` by interval between rows. `near` has the speeds of every
    pump on the zone, so that each switch is seen alone. With too few switches both results are
    empty.
    """
    statuses = np.sign(np.hstack(near))
    spans_s = np.diff(seconds)
    known = np.isfinite(gain_m3h) & (spans_s <= np.maximum(2 * np.median(spans_s), AROUND_S))
    known &= np.isfinite(statuses[:-1] + statuses[1:]).all(axis=1)
    states = np.hstack([running, np.nan_to_num(statuses)])
    windows = list(_windows(seconds, changed_rows(states), known))
    if len(windows) <= 2 * running.shape[1]:
        return np.empty(0), np.empty(0)
    steps = np.array([running[after[0]] - running[before[0]] for before, after in windows])
    steady = known & ~np.diff(states, axis=0).any(axis=1)
    hours, daily_m3h = (seconds[:-1] % DAY_S // HOUR_S).astype(int), np.zeros(24)
    # Pumps tend to start as demand rises, so the daily pattern is taken out for the second fit.
    for _ in range(2):
        rest_m3h = gain_m3h - daily_m3h[hours]
        rates = [[np.average(rest_m3h[w], weights=spans_s[w]) for w in pair] for pair in windows]
        flows_m3h, errors_m3h = robust_fit(steps, np.diff(rates, axis=1)[:, 0])
        left_m3h = pd.Series((gain_m3h - running[:-1] @ flows_m3h)[steady], hours[steady])
        daily_m3h = left_m3h.groupby(level=0).mean().reindex(range(24)).ffill().bfill().to_numpy()
    return flows_m3h, errors_m3h


def _windows(seconds: Floats, firsts: Ints, known: Bools) -> Iterator[tuple[Ints, Ints]]:
    """The intervals before and after each switch. `firsts` are the rows in which states begin."""
    edges = np.r_[firsts, len(seconds)]
    for first, switch, end in zip(edges, edges[1:], edges[2:], strict=False):
        settled = switch
        if seconds[switch] - seconds[switch - 1] < SETTLE_S:
            settled = np.searchsorted(seconds, seconds[switch] + SETTLE_S)
        since = np.searchsorted(seconds, seconds[switch - 1] - AROUND_S, "right") - 1
        until = np.searchsorted(seconds, seconds[switch] + AROUND_S)
        before = np.arange(max(first, since), switch - 1)
        after = np.arange(settled, min(end - 1, until))
        if len(before) and len(after) and known[before[0] : after[-1] + 1].all():
            yield before, after


def power_from_meter(records: Telemetry, groups: Sequence[Meters], load: Load) -> list[str]:
    """Fills in `supplied_power` for the groups on one supplier's meter, and returns notes on it."""
    if lacking := [pump for group in groups for pump in group.without_status]:
        raise InputError(f"{lacking[0]} is on this meter; map its status in [telemetry.pumps]")
    terms = [(group, on) for group in groups for on in group.states]
    edges_s, metered_kw = load.start.timestamp() + load.power_kw.edges_s, load.power_kw.values[:, 0]
    step_s = float(np.median(np.diff(edges_s)))
    # Meters are often stamped at the end of an interval, or kept on winter time.
    shifts_s = dict.fromkeys([0.0, -step_s, step_s, -float(HOUR_S), float(HOUR_S)])
    shares = {shift_s: _shares(records, groups, edges_s + shift_s) for shift_s in shifts_s}

    def misfit(shift_s: float) -> float:
        rows = np.isfinite(shares[shift_s]).all(axis=1)
        if rows.sum() < FEWEST_INTERVALS:
            return np.inf
        design = np.c_[shares[shift_s][rows], np.ones(rows.sum())]
        misses_kw = metered_kw[rows] - design @ np.linalg.lstsq(design, metered_kw[rows])[0]
        return float(np.abs(misses_kw).mean()) * (1.25 if shift_s else 1)

    shift_s = min(shares, key=misfit)
    if not terms or misfit(shift_s) == np.inf:
        raise InputError(f"the records give statuses for under {FEWEST_INTERVALS} of its intervals")
    rows = np.isfinite(shares[shift_s]).all(axis=1)
    hours = (edges_s[:-1][rows] % DAY_S // HOUR_S).astype(int)
    running, metered_kw = shares[shift_s][rows], metered_kw[rows]
    sizes = block_diag(*(_sizes(group)[:, None] for group in groups if group.states))
    power_kw, errors_kw = _powers(sizes, running, hours, metered_kw)
    for (group, on), kw, error in zip(terms, power_kw, errors_kw, strict=True):
        group.supplied_power.fill(on, kw, error, MOST_POWER_ERROR)
    other_kw = np.median(metered_kw - running @ power_kw)
    notes = [f"{other_kw:.3g} kW are other load, and are not counted"]
    if shift_s:
        notes.append(f"its times match the statuses when moved by {shift_s / 60:+g} min")
    return notes


def _sizes(group: Meters) -> Floats:
    """Each state's flow. One that is not known is guessed from the speeds of its pumps."""
    sizes = np.array([pd.Series(group.flow.values[on]).median() for on in group.states], float)
    counts = np.array([group.speeds[on].sum(axis=1).mean() for on in group.states])
    each = np.median((sizes / counts)[sizes > 0]) if (sizes > 0).any() else 1
    return np.where(sizes > 0, sizes, each * counts)


def _shares(records: Telemetry, groups: Sequence[Meters], edges_s: Floats) -> Floats:
    """[meter's interval, state]: the share of it that the state ran; NaN where that is in doubt."""
    seconds, statuses = records.seconds, np.sign(np.hstack([group.speeds for group in groups]))
    spans_s = np.diff(seconds)
    unbroken = spans_s <= np.maximum(2 * np.median(spans_s), HOUR_S)
    sure = unbroken & ~np.diff(statuses, axis=0).any(axis=1)

    def mean(by_span: Floats) -> Floats:
        total_s = np.interp(edges_s, seconds, np.r_[0, np.cumsum(by_span * spans_s)])
        return np.diff(total_s) / np.diff(edges_s)

    shares = np.array([mean(on[:-1] / 2 + on[1:] / 2) for g in groups for on in g.states]).T
    return np.where(mean(1.0 * sure)[:, None] >= 1 - MOST_UNSURE, shares, np.nan)


def _powers(
    sizes: Floats, shares: Floats, hours: Floats, metered_kw: Floats
) -> tuple[Floats, Floats]:
    """Each state's power and its standard error. `sizes` is [state, group].

    The unknowns are each group's energy per m3, each state's departure from that, a constant load,
    and each hour's departure from that. A works that always runs cannot be told from other load by
    its status, but it can by its rates, since power is roughly in proportion to flow.
    """
    (states, groups), constant = sizes.shape, np.ones((len(hours), 1))
    usual_kw = sizes @ robust_fit(np.c_[shares @ sizes, constant], metered_kw)[0][:-1]
    to_states = np.c_[sizes, np.eye(states)]
    design = np.c_[shares @ to_states, constant, np.eye(24)[hours]]
    hourly_kw = HOURLY_SPREAD * np.abs(metered_kw).mean()
    spread = np.r_[[np.inf] * groups, STATE_SPREAD * np.abs(usual_kw), np.inf, [hourly_kw] * 24]
    return robust_fit(design, metered_kw, spread + 1e-6, np.c_[to_states, np.zeros((states, 25))])
