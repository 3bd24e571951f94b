"""The registers of a meter as a plain table: at even steps, with an empty cell for each gap."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from math import gcd
from typing import NamedTuple

import numpy as np

from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.names import folded
from mpcd_adapters.tables.series import some
from mpcd_models.errors import InputError
from mpcd_models.profile import Floats

MOST_STEPS = 2_000_000


class Run(NamedTuple):
    """Intervals of one length that follow each other."""

    start_s: int
    length_s: int
    values: Sequence[float]
    """NaN where the meter gave none."""
    beside: Collection[str] = ()
    """The registers without whose values, at these times, a sum is incomplete."""

    @property
    def end_s(self) -> int:
        return self.start_s + self.length_s * len(self.values)


def the_meter(meters: Collection[str], heading: str, hints: Hints) -> str:
    """The only one, or the one that `--where` names."""
    wanted = {folded(condition.rpartition("=")[2]) for condition in hints.where or ()}
    first, *others = [meter for meter in meters if folded(meter) in wanted] or meters
    if others:
        mend = f'so pick one with --where "{heading}={first}"'
        raise InputError(f"has {len(meters)} meters ({some([first, *others])}), {mend}")
    return first


def summed(
    name: str, unit: str, registers: Mapping[str, Sequence[Run]], notes: list[str]
) -> Iterator[tuple[str, str]]:
    """The start and the value of each step, which is as long as the shortest interval."""
    runs = [run for own in registers.values() for run in own]
    first_s = min(run.start_s for run in runs)
    step_s = gcd(*(s for run in runs for s in (run.length_s, run.start_s - first_s)))
    count = (max(run.end_s for run in runs) - first_s) // step_s
    if count * len(registers) > MOST_STEPS:
        raise InputError(
            f'"{name}" needs steps of {step_s} s, and so more than the limit of {MOST_STEPS:,}'
            " values; split it"
        )
    if (longest_s := max(run.length_s for run in runs)) > step_s:
        notes.append(
            f'"{name}": intervals of up to {longest_s / 60:g} min are spread evenly over steps of'
            f" {step_s / 60:g} min, so their peaks may have been higher"
        )
    starts_s = first_s + step_s * np.arange(count)
    is_energy = unit.endswith("h")
    parts = {k: _spread(own, first_s, step_s, count, is_energy) for k, own in registers.items()}
    total = np.nansum(list(parts.values()), axis=0)
    total[np.isnan(list(parts.values())).all(axis=0)] = np.nan
    for key, own in registers.items():
        for run in own:
            at = slice((run.start_s - first_s) // step_s, (run.end_s - first_s) // step_s)
            for other in parts.keys() & run.beside:
                total[at][np.isnan(parts[other][at]) & ~np.isnan(parts[key][at])] = np.nan
    # With an exponent, no value can be mistaken for one with a thousands separator.
    cells = ("" if np.isnan(value) else f"{value:.11e}" for value in total)
    return zip(np.datetime_as_string(starts_s.astype("datetime64[s]")), cells, strict=True)


def _spread(runs: Sequence[Run], first_s: int, step_s: int, count: int, is_energy: bool) -> Floats:
    """Where intervals of two lengths cover the same time, the shorter ones count."""
    values, lengths_s = np.full(count, np.nan), np.zeros(count, int)
    for run in sorted(runs, key=lambda run: run.length_s):
        at = slice((run.start_s - first_s) // step_s, (run.end_s - first_s) // step_s)
        steps = run.length_s // step_s
        own = np.repeat(run.values, steps) / (steps if is_energy else 1)
        if np.isnan(own).all():
            continue
        if not lengths_s[at].any():
            values[at], lengths_s[at] = own, run.length_s
        elif run.length_s in lengths_s[at] and not np.array_equal(values[at], own):
            time = datetime.fromtimestamp(run.start_s, UTC)
            raise InputError(f"has two readings that differ for {time:%Y-%m-%dT%H:%MZ}; remove one")
    return values
