"""The flows of pumps without a meter, from the steps that their switches make in a tank's rate.

Demand changes little between the half hours before and after a switch, and so drops out.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mpcd.studies.fit.meters import Derived, Meters, Term
from mpcd.studies.history.telemetry import Telemetry
from mpcd_models import mass_balance
from mpcd_models.fitting import SETTLE_S, robust_fit
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, changed_rows

MOST_ERROR = 0.25
AROUND_S = 1800
"""The tank's rate is taken over so long before and after a switch."""


def flows_from_levels(plant: Plant, records: Telemetry, groups: Sequence[Meters]) -> Derived:
    """Each flow comes from the zone that tells it best: the one that it feeds, or draws from."""
    names = [station.name for station in plant.stations]
    terms = [term for group in groups if not group.has(records.flow_m3h) for term in group.terms]
    metered_m3h = np.zeros((len(records.settings), len(names)))
    for group in groups:
        if group.has(records.flow_m3h) or group.without_status:
            metered_m3h[:, names.index(str(group.station))] += group.total(records.flow_m3h)
    seconds, best = records.seconds, dict[Term, tuple[float, float]]()
    volume_m3 = records.volume_m3.reindex(columns=list(plant.tank_names)).to_numpy(float)
    risen_m3h = np.diff(volume_m3, axis=0) * HOUR_S / np.diff(seconds)[:, None]
    gained_m3h = -mass_balance.demand(plant, (metered_m3h[:-1] + metered_m3h[1:]) / 2, risen_m3h)
    for signs, gain_m3h in zip(plant.into_zones.T, gained_m3h.T, strict=True):
        sign = dict(zip(names, signs.tolist(), strict=True))
        if not (own := [term for term in terms if sign[term.station]]):
            continue
        running = np.column_stack([sign[term.station] * term.on for term in own])
        near = [group.speeds for group in groups if sign[str(group.station)]]
        for term, *figure in zip(own, *step_sizes(seconds, running, near, gain_m3h), strict=False):
            if figure[1] < best.get(term, (0, np.inf))[1]:
                best[term] = figure[0], figure[1]
    return Derived.of(records, best, MOST_ERROR)


def step_sizes(
    seconds: Floats, running: Floats, near: list[Floats], gain_m3h: Floats
) -> tuple[Floats, Floats]:
    """What each column of `running` adds to `gain_m3h`, which is by interval, and the standard
    errors. `near` has the speeds of every pump on the zone. Too few switches give no result."""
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
