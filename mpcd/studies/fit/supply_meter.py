"""Each state's power, by regression of the electricity supplier's meter on the pumps' statuses."""

from collections.abc import Sequence

import numpy as np

from mpcd.studies.fit.meters import Derived, Meters, Term
from mpcd.studies.history.telemetry import Telemetry
from mpcd_adapters.tables.power import Load
from mpcd_models.errors import InputError
from mpcd_models.fitting import robust_fit
from mpcd_models.profile import DAY_S, HOUR_S, Floats

FEWEST_INTERVALS = 48
MOST_ERROR = 0.6
"""A works that never stops is known only roughly, but even that is of more use than no figure."""
MOST_UNSURE = 0.35
"""An interval is left out if the statuses are in doubt for more than this share of it."""
STATE_SPREAD, HOURLY_SPREAD = 0.1, 0.05
"""What is expected before the meter is seen: a state's energy per m3 is within this share of its
station's, and the other load of an hour of the day within this share of the mean load."""


def power_from_meter(
    records: Telemetry, groups: Sequence[Meters], load: Load
) -> tuple[Derived, list[str]]:
    """`groups` are of the stations on the meter. Returns the powers, and notes on the meter."""
    if lacking := [pump for group in groups for pump in group.without_status]:
        raise InputError(f"{lacking[0]} is on this meter; map its status in [telemetry.pumps]")
    terms = [term for group in groups for term in group.terms]
    edges_s, metered_kw = load.start.timestamp() + load.power_kw.edges_s, load.power_kw.values[:, 0]
    step_s = float(np.median(np.diff(edges_s)))
    # Meters are often stamped at the end of an interval, or kept on winter time.
    shifts_s = dict.fromkeys([0.0, -step_s, step_s, -float(HOUR_S), float(HOUR_S)])
    shares = {shift_s: _shares(records, groups, terms, edges_s + shift_s) for shift_s in shifts_s}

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
    power_kw, errors_kw, other_kw = _fitted(terms, shares[shift_s][rows], hours, metered_kw[rows])
    notes = [f"{other_kw:.3g} kW are other load, and are not counted"]
    if shift_s:
        notes.append(f"its times match the statuses when moved by {shift_s / 60:+g} min")
    figures = zip(power_kw.tolist(), errors_kw.tolist(), strict=True)
    return Derived.of(records, dict(zip(terms, figures, strict=True)), MOST_ERROR), notes


def _shares(
    records: Telemetry, groups: Sequence[Meters], terms: Sequence[Term], edges_s: Floats
) -> Floats:
    """[interval of the meter, term]: the share for which it ran; NaN where that is in doubt."""
    seconds, statuses = records.seconds, np.sign(np.hstack([group.speeds for group in groups]))
    spans_s, on = np.diff(seconds), 1.0 * np.array([term.on for term in terms]).T
    sure = ~np.diff(statuses, axis=0).any(axis=1) & (
        spans_s <= np.maximum(2 * np.median(spans_s), HOUR_S)
    )

    def mean(by_span: Floats) -> Floats:
        total_s = np.interp(edges_s, seconds, np.r_[0, np.cumsum(by_span * spans_s)])
        return np.diff(total_s) / np.diff(edges_s)

    shares = np.array([mean((own[:-1] + own[1:]) / 2) for own in on.T]).T
    return np.where(mean(1.0 * sure)[:, None] >= 1 - MOST_UNSURE, shares, np.nan)


def _fitted(
    terms: Sequence[Term], shares: Floats, hours: Floats, metered_kw: Floats
) -> tuple[Floats, Floats, float]:
    """Each term's power, its standard error, and the mean of the other load.

    A works that always runs cannot be told from other load by its status. It can by its rates,
    since a station's power is taken to be roughly in proportion to its flow.
    """
    columns = list(dict.fromkeys(term.column for term in terms))
    sizes = np.array([[term.size * (term.column == name) for name in columns] for term in terms])
    constant, by_hour = np.ones((len(hours), 1)), np.eye(24)[hours]
    usual_kw = sizes @ robust_fit(np.c_[shares @ sizes, constant], metered_kw)[0][:-1]
    to_terms = np.c_[sizes, np.eye(len(terms))]
    design = np.c_[shares @ to_terms, constant, by_hour]
    spread = np.r_[
        [np.inf] * len(columns),
        STATE_SPREAD * np.abs(usual_kw) + 1e-6,
        np.inf,
        [HOURLY_SPREAD * np.abs(metered_kw).mean() + 1e-6] * 24,
    ]
    wanted = np.c_[to_terms, np.zeros((len(terms), 25))]
    power_kw, errors_kw = robust_fit(design, metered_kw, spread, wanted)
    return power_kw, errors_kw, float(np.median(metered_kw - shares @ power_kw))
