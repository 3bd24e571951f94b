"""A comparison step by step, as a table."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mpcd.report.comparison import Comparison
from mpcd_models.profile import Floats, Ints, Profile


def step_frame(result: Comparison) -> pd.DataFrame:
    """A row for each step; volumes are those at its start."""
    names, columns = zip(*_columns(result), strict=True)
    return replayed_rows(result, result.problem.edges_s[:-1], np.column_stack(columns), names)


def replayed_rows(
    result: Comparison, seconds: Ints, values: Floats, columns: Sequence[str]
) -> pd.DataFrame:
    """A frame of `values` by local time, without the periods that were left out."""
    times = result.site.calendar.local(result.problem.start, seconds).rename("time")
    kept = np.ones(len(times), dtype=bool)
    for gap in result.left_out:
        kept &= (times < pd.Timestamp(gap.start)) | (times >= pd.Timestamp(gap.end))
    return pd.DataFrame(values[kept], times[kept], list(columns))


def _columns(result: Comparison) -> Iterator[tuple[str, Floats]]:
    problem, edges_s = result.problem, result.problem.edges_s
    for label, profile in (("demand", problem.demand_m3h), ("forecast", result.forecast_m3h)):
        if profile:
            names = (f"{label} {zone} [m3/h]" for zone in problem.plant.zone_names)
            yield from zip(names, profile.mean_over(edges_s).T, strict=True)
    for operation in result.operations:
        run, schedule, who = operation.outcome.trajectory, operation.outcome.schedule, operation.key
        per_h = run.power_kw * problem.prices.mean_over(run.edges_s)
        totals = Profile(run.edges_s, np.c_[run.power_kw.sum(axis=1), per_h.sum(axis=1)])
        kwh, cost = totals.mean_over(edges_s).T * problem.step_hours
        yield f"{who} energy [kWh]", kwh
        yield f"{who} energy cost", cost
        volumes_m3 = run.volume_at(edges_s[:-1]).T
        for tank, volume_m3 in zip(problem.plant.tank_names, volumes_m3, strict=True):
            yield f"{who} {tank} [m3]", volume_m3
        for link, share in zip(schedule.links, schedule.settings.mean_over(edges_s).T, strict=True):
            yield f"{who} {link}", share
