"""Each kind of series checked and filled in the way that suits it."""

from collections import Counter
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpcd.history.plausible import Sieve, tabled
from mpcd.history.timeline import Timeline, ms_of, polled_ms
from mpcd.site.site import Site
from mpcd.site.telemetry import PARTS
from mpcd_adapters.tables.series import as_index, counted
from mpcd_models.profile import Floats, Ints

SeriesByKey: TypeAlias = "dict[tuple[str, str], pd.Series[float]]"
"""By the part of [telemetry], and the name in it."""
_FIGURES = {"flows": "flow_m3h", "power": "power_kw"}


def common_frames(
    site: Site, series: SeriesByKey, all_polled: bool, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """By the part of [telemetry]. Levels are interpolated, and all else is held."""
    line, sieve = Timeline(series.values(), site.file.telemetry.max_gap), Sieve(notes)
    tanks = {tank.name: tank for tank in site.plant.tanks}
    pumping = {pump: (s, (pump,)) for s in site.plant.stations for pump in s.pumps}
    pumping_by_name = pumping | {s.name: (s, s.pumps) for s in site.plant.stations}

    def statuses(pumps: tuple[str, ...], ms: Ints) -> Floats:
        """[time, pump]"""
        unknown, found = np.full(len(ms), np.nan), (series.get(("pumps", p)) for p in pumps)
        return np.column_stack([unknown if s is None else line.latest(s, ms)[0] for s in found])

    columns: dict[str, dict[str, Floats]] = {part: {} for part in PARTS}
    filled: Counter[str] = Counter()
    for (part, name), samples in series.items():
        key = f"telemetry.{part}.{name}"
        if part == "tanks":
            columns[part][name], made = line.interpolated(sieve.volumes(key, tanks[name], samples))
            filled["level"] += int(made.sum())
            continue
        polled = all_polled or polled_ms(ms_of(samples)) is not None
        if part in ("pumps", "valves"):
            polled &= all_polled or (samples.diff() == 0).mean() > 0.2
            values, age_ms, stale = line.held(samples, polled)
        else:
            station, pumps = pumping_by_name[name]
            if part in _FIGURES:
                on = statuses(pumps, ms_of(samples))
                figures = tabled(station, pumps, on, _FIGURES[part])
                figures[np.isnan(on).any(axis=1)] = np.nan
                samples = sieve.duties(key, samples, np.asarray((on > 0).any(axis=1)), figures)
            else:
                samples = sieve.heads(key, samples)
            values, age_ms, stale = line.held(samples, polled)
            if polled and age_ms.any():
                # A meter may fall silent while its pumps rest, but a value ends when they switch.
                now, then = statuses(pumps, line.ms), statuses(pumps, line.ms - age_ms)
                stale &= ~(now == 0).all(axis=1) | all_polled
                stale |= ((now > 0) != (then > 0)).any(axis=1)
        columns[part][name] = values = np.where(stale, np.nan, values)
        filled["other value"] += int(((age_ms > 0) & ~np.isnan(values)).sum())

    # Where nothing was sampled, a row is worth having only while the levels are known.
    leading = columns["tanks"].values() or [c for part in columns.values() for c in part.values()]
    rows = np.any([~np.isnan(column) for column in leading], axis=0) | np.isin(
        line.ms, line.sampled
    )
    if not line.regular:
        notes.append(
            "irregular samples are put on whole minutes: levels interpolated, the rest held"
        )
    else:
        how = {"level": "by interpolation", "other value": "with the one before"}
        notes += [f"filled {counted(n, what)} {how[what]}" for what, n in filled.items() if n]
    if gaps := int((np.diff(rows.astype(int)) < 0).sum()):
        notes.append(f"left {counted(gaps, 'gap')} longer than telemetry.max_gap")
    times = as_index(line.ms[rows])
    return {
        part: pd.DataFrame({name: column[rows] for name, column in named.items()}, times)
        for part, named in columns.items()
    }
