"""A comparison step by step, as CSV."""

from collections.abc import Iterator
from itertools import compress
from pathlib import Path

import numpy as np

from mpcd.report.comparison import Comparison
from mpcd_adapters.tables.writing import write_csv
from mpcd_models.profile import Floats, Profile


def write_steps(path: Path, result: Comparison) -> None:
    """A row for each step; volumes are those at its start."""
    columns = dict(_columns(result))
    times = result.site.calendar.local(result.problem.start, result.problem.edges_s[:-1])
    rows = zip((t.isoformat() for t in times), *(c.tolist() for c in columns.values()), strict=True)
    replayed = (not any(gap.start <= t < gap.end for gap in result.left_out) for t in times)
    write_csv(path, [("time", *columns), *compress(rows, replayed)])


def _columns(result: Comparison) -> Iterator[tuple[str, Floats]]:
    problem, edges_s = result.problem, result.problem.edges_s
    for label, profile in (("demand", problem.demand_m3h), ("forecast", result.forecast_m3h)):
        if profile:
            names = (f"{label} {zone} [m3/h]" for zone in problem.plant.zone_names)
            yield from zip(names, profile.mean_over(edges_s).T, strict=True)
    for operation in result.operations:
        run, schedule, who = operation.outcome.trajectory, operation.outcome.schedule, operation.key
        per_h = run.power_kw * problem.prices.mean_over(run.edges_s)
        totals = Profile(
            run.edges_s, np.column_stack([run.power_kw.sum(axis=1), per_h.sum(axis=1)])
        )
        kwh, cost = totals.mean_over(edges_s).T * problem.step_hours
        yield f"{who} energy [kWh]", kwh
        yield f"{who} energy cost", cost
        for tank, volume_m3 in zip(
            problem.plant.tank_names, run.volume_at(edges_s[:-1]).T, strict=True
        ):
            yield f"{who} {tank} [m3]", volume_m3
        for link, share in zip(schedule.links, schedule.settings.mean_over(edges_s).T, strict=True):
            yield f"{who} {link}", share
