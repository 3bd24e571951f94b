"""The range of a saving, by Monte Carlo: it is worked out again for random errors of the model.

Level control is simulated anew each time: a small error shifts its cycles against the tariff's
hours, which can matter more than the error itself.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpcd.report.comparison import Comparison
from mpcd.studies.baseline import under_level_control
from mpcd.studies.replay.joined import joined
from mpcd.studies.replay.ratios import FITTED_ERROR, LEAST_ERROR, Calibration, Ratio, Ratios
from mpcd_models.evaluate import Outcome, judge
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile

DRAWS = 12
REACH = 2.3
"""Half the width of a 95% prediction interval from that many draws, in standard deviations."""
METER_ERROR = 0.01
"""The standard error that all powers share, such as a meter's bias."""
_Factor = Callable[[str, frozenset[str]], float]


def saving_range(parts: Sequence[Comparison], calibration: Calibration) -> tuple[float, float]:
    """The 95% range of the saving over the stretches `parts`, for the errors in `calibration`."""
    random = np.random.default_rng(0)
    savings = [_drawn(parts, calibration, random) for _ in range(DRAWS)]
    mean, reach = float(np.mean(savings)), REACH * float(np.std(savings, ddof=1))
    return mean - reach, mean + reach


def with_range(result: Comparison) -> Comparison:
    """Adds the range to a replay of records. It is narrower where meters agree with the model."""
    if not (accuracy := result.accuracy) or accuracy.misfit or not result.priced:
        return result
    names = [station.name for station in result.site.plant.stations]
    kwh_ratio = accuracy.metered_kwh and accuracy.recorded.kwh / accuracy.metered_kwh

    def known(ratio: float | None) -> Ratios:
        return Ratios(Ratio(1.0, max(abs(ratio - 1), FITTED_ERROR))) if ratio else Ratios()

    flow = {name: known(accuracy.flow_ratios.get(name)) for name in names}
    power = dict.fromkeys(names, known(kwh_ratio))
    low, high = saving_range(result.parts or [result], Calibration(flow, power))
    saving = result.saving
    return replace(result, saving_range=(round(min(low, saving), 2), round(max(high, saving), 2)))


def _drawn(
    parts: Sequence[Comparison], calibration: Calibration, random: np.random.Generator
) -> float:
    """The saving under one random draw of the errors."""
    factors: dict[tuple[str, frozenset[str]], float] = {}
    common = random.normal(1, METER_ERROR)

    def factor(station: str, pumps: frozenset[str]) -> float:
        """An error in a state's flow counts as one in its energy per m3."""
        errors = (own[station].of(pumps).error for own in (calibration.flow, calibration.power))
        return factors.setdefault((station, pumps), common * random.normal(1, math.hypot(*errors)))

    flow_error = np.median([own.usual.error for own in calibration.flow.values()])
    more, drawn = random.normal(1, max(flow_error / 2, LEAST_ERROR)), []
    for part in parts:
        problem = part.problem
        outcome = baseline = _with_power(problem, part.outcome, factor, 1)
        if recorded := part.recorded:
            recorded = replace(recorded, outcome=_with_power(problem, recorded.outcome, factor, 1))
            baseline = part.baseline
        elif part.baseline is not part.outcome:
            demand_m3h = Profile(problem.demand_m3h.edges_s, problem.demand_m3h.values * more)
            shifted = under_level_control(replace(problem, demand_m3h=demand_m3h))
            baseline = _with_power(problem, shifted, factor, 1 / more)
        drawn.append(replace(part, outcome=outcome, baseline=baseline, recorded=recorded))
    whole = joined(drawn, "", ())
    return whole.saving


def _with_power(problem: Problem, outcome: Outcome, factor: _Factor, common: float) -> Outcome:
    """Bills `outcome` again, with its power scaled by `common` and by each state's `factor`."""
    plant, run = problem.plant, outcome.trajectory
    power_kw = run.power_kw * common
    for i, station in enumerate(plant.stations):
        on = run.running[:, [plant.pumps.index(pump) for pump in station.pumps]]
        states, which = np.unique(on, axis=0, return_inverse=True)
        names = (frozenset(np.array(station.pumps)[state].tolist()) for state in states)
        power_kw[:, i] *= np.array([factor(station.name, pumps) for pumps in names])[which.ravel()]
    return judge(problem, outcome.schedule, replace(run, power_kw=power_kw))
