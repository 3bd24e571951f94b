"""Other load or generation beyond what is known, and by how much it may be worse.

It is forecast as prices are, but a dull morning or a busy shift also tells of the next hours.
"""

from datetime import datetime

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.price_forecast import HISTORY_S, SLOT_S, completed, forecast
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.published import Published

RECENT_S, FADING_S = 2 * HOUR_S, 10 * HOUR_S
"""The ratio to the usual over the first span carries on, and fades to 1/e in the second."""
BAD_DAYS = 0.1
"""The share of days that are worse than is allowed for."""
UNSURE_S = 12 * HOUR_S, 30 * HOUR_S
"""The allowance for a bad day grows until the first lead, and ends at the second."""


def expected_kw(
    known: Published, calendar: Calendar, start: datetime, duration_s: int, generated: bool
) -> tuple[Profile, Profile]:
    """The forecast of a load, or of what is `generated`, and how much more a bad day imports."""
    # At a time of day not yet seen, a load is expected to go on, and generation is not.
    plain = 0.0 if generated or not len(known) else float(np.median(known.values[-12:]))
    usual, start_s = completed(known, calendar, start, duration_s, plain), int(start.timestamp())
    known = known.between(start_s - HISTORY_S, start_s + duration_s)
    if not len(known) or (end_s := int(known.until_s[-1])) >= start_s + duration_s:
        return usual, Profile.constant(0)
    slots_s = np.arange(-start_s % SLOT_S, duration_s, SLOT_S)
    edges_s = np.union1d(usual.edges_s, slots_s)
    seconds, kw = start_s + edges_s[:-1], usual.at(edges_s[:-1])[:, 0]
    lead_s, lately_s = seconds - end_s, min(end_s, start_s + 1) - np.arange(1, RECENT_S, 300)
    seen_kw, due_kw = known.at(lately_s), forecast(known, calendar, lately_s)
    # So that the night says nothing of the sun.
    floor_kw, both = np.abs(known.values).max() / 20 + 1e-9, ~np.isnan(seen_kw + due_kw)
    departure = (seen_kw - due_kw)[both].sum() / (np.abs(due_kw[both]).sum() + floor_kw * len(both))
    carried = (lead_s >= 0) * np.exp(-lead_s.clip(0) / FADING_S)
    bad_kw = forecast(known, calendar, seconds, BAD_DAYS if generated else 1 - BAD_DAYS)
    unsure = (lead_s / UNSURE_S[0]).clip(0, 1) * (lead_s < UNSURE_S[1])
    worse_kw = np.nan_to_num(kw - bad_kw if generated else bad_kw - kw).clip(0) * unsure
    kw = kw * (1 + np.clip(departure, -1, 0.5) * carried)
    return Profile.of_changes(edges_s, kw[:, None]), Profile.of_changes(edges_s, worse_kw[:, None])
