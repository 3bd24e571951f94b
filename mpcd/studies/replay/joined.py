"""The replays of several stretches as one comparison, in which nothing runs between them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpcd.report.accuracy import ModelAccuracy
from mpcd.report.comparison import Comparison, ExcludedPeriod
from mpcd.report.operation import Operation
from mpcd.studies.baseline import without_rules
from mpcd_models.evaluate import Outcome, judge
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints, Profile
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

BY_INTERVAL = "running", "flow_m3h", "power_kw", "source_m3h"
"""The series of a `Trajectory` that follow its volumes."""


def joined(
    parts: Sequence[Comparison], note: str, left_out: Sequence[ExcludedPeriod]
) -> Comparison:
    """One comparison from `parts`, in order of time. It has one bill, so a peak is paid once."""
    first = parts[0]
    if len(parts) == 1:
        return replace(first, note=note, left_out=tuple(left_out))
    site, start = first.site, first.problem.start
    offsets_s = [int((part.problem.start - start).total_seconds()) for part in parts]
    demand_m3h = _profile(offsets_s, [part.problem.demand_m3h for part in parts])
    problem = site.problem(start, int(demand_m3h.edges_s[-1]), demand_m3h)
    problem = replace(problem, initial_m3=first.problem.initial_m3, past=first.problem.past)

    def together(own: Sequence[Operation | None]) -> Operation | None:
        found = [operation for operation in own if operation]
        if len(found) < len(parts):
            return None
        outcome = _outcome(problem, parts, offsets_s, [operation.outcome for operation in found])
        return replace(found[0], outcome=outcome, surplus_m3=0.0)

    ours, local = together([p.ours for p in parts]), together([p.local for p in parts])
    recorded = together([part.recorded for part in parts])
    assert ours and local
    forecasts = [part.forecast_m3h for part in parts if part.forecast_m3h]
    accuracies = [part.accuracy for part in parts if part.accuracy]
    return Comparison(
        site,
        first.title,
        note,
        problem,
        ours.outcome,
        local.outcome,
        {key: sum(part.facts[key] for part in parts) for key in first.facts},
        _profile(offsets_s, forecasts) if forecasts else None,
        recorded,
        together([part.foresight for part in parts]),
        _accuracy(accuracies, recorded.outcome) if recorded else None,
        label=first.label,
        parts=tuple(parts),
        left_out=tuple(left_out),
    )


def _edges_s(offsets_s: Sequence[int], own_s: Sequence[Ints]) -> Ints:
    return np.concatenate([s + offset_s for offset_s, s in zip(offsets_s, own_s, strict=True)])


def _stacked(values: Sequence[Floats]) -> Floats:
    """The stretches' rows one after another, with a row of zeros for each gap between them."""
    return np.concatenate([rows for own in values for rows in (own, np.zeros_like(own[:1]))][:-1])


def _profile(offsets_s: Sequence[int], profiles: Sequence[Profile]) -> Profile:
    edges_s = _edges_s(offsets_s, [profile.edges_s for profile in profiles])
    lasting = np.diff(edges_s) > 0
    values = _stacked([profile.values for profile in profiles])
    return Profile(edges_s[np.r_[True, lasting]], values[lasting])


def _outcome(
    problem: Problem, parts: Sequence[Comparison], offsets_s: Sequence[int], own: Sequence[Outcome]
) -> Outcome:
    """One operation over all stretches: billed anew, but with each stretch's own violations."""
    runs = [outcome.trajectory for outcome in own]
    edges_s = _edges_s(offsets_s, [run.edges_s for run in runs])
    kept = np.r_[True, np.diff(edges_s) > 0]  # one stretch may begin just as another ends
    series = (_stacked([getattr(run, name) for run in runs])[kept[1:]] for name in BY_INTERVAL)
    volume_m3 = np.concatenate([run.volume_m3 for run in runs])[kept]
    run = Trajectory(edges_s[kept], volume_m3, *series)
    settings = _profile(offsets_s, [outcome.schedule.settings for outcome in own])
    whole = judge(without_rules(problem), Schedule(own[0].schedule.links, settings), run)
    starts: Counter[str] = Counter()
    broken = []
    for part, outcome, offset_s in zip(parts, own, offsets_s, strict=True):
        starts.update(outcome.starts)
        since = f"{part.problem.start.astimezone(part.site.calendar.zone):%Y-%m-%d}"
        for v in outcome.violations:
            message = f"{v.message}, in the stretch from {since}"
            broken.append(replace(v, message=message, second=offset_s + (v.second or 0)))
    return replace(whole, starts=dict(starts), violations=tuple(broken))


def _accuracy(own: Sequence[ModelAccuracy], recorded: Outcome) -> ModelAccuracy:
    modelled_m3 = [part.modelled_m3.copy() for part in own]
    for m3 in modelled_m3[1:]:
        m3[0] = np.nan  # the end of a gap
    volumes_m3: dict[str, Floats] = {}
    for part in own:
        run, stations = part.recorded.trajectory, part.site.plant.stations
        for station, m3 in zip(stations, run.hours @ run.flow_m3h, strict=True):
            if ratio := part.flow_ratios.get(station.name):
                volumes_m3[station.name] = volumes_m3.get(station.name, 0) + np.r_[m3, m3 / ratio]
    ratios = {name: float(ours / theirs) for name, (ours, theirs) in volumes_m3.items()}
    kwh = [part.metered_kwh for part in own if part.metered_kwh]
    metered_kwh = sum(kwh) if len(kwh) == len(own) else None
    return ModelAccuracy(own[0].site, recorded, np.concatenate(modelled_m3), ratios, metered_kwh)
