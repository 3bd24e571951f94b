"""How secure an operation kept the supply: each tank's hours, and the water left unserved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.storage import Storage
from mpcd_models.trajectory import Trajectory

SAMPLE_S = 300
"""Hours of supply are sampled evenly, so that their percentiles are shares of the time."""


class Hours(NamedTuple):
    """For how long a tank would have lasted with no inflow."""

    lowest: float
    first_percentile: float
    typical: float
    """The median."""


class Unserved(NamedTuple):
    m3: float
    hours: float


class Supply(NamedTuple):
    tanks: dict[str, Hours]
    """For each tank that has customers."""
    unserved: Unserved | None
    """None for a recorded operation, since records do not show what customers lacked."""

    @classmethod
    def of(cls, storage: Storage, stretches: Sequence[tuple[Problem, Trajectory]]) -> "Supply":
        plant, sampled, turning = stretches[0][0].plant, list[Floats](), list[Floats]()
        for problem, run in stretches:
            even_s = np.arange(0, problem.duration_s + 1, SAMPLE_S)
            for found, seconds in ((sampled, even_s), (turning, np.union1d(even_s, run.edges_s))):
                held_m3 = (run.volume_at(seconds) - storage.empty_m3) * problem.area_at(seconds)
                found.append(storage.hours(problem.demand_m3h, seconds, storage.empty_m3 + held_m3))
        figures = np.vstack(
            [np.vstack(turning).min(axis=0), np.percentile(np.vstack(sampled), [1, 50], axis=0)]
        )
        served = plant.has_customers(np.vstack([p.step_demand_m3 for p, _ in stretches]))
        tanks = zip(plant.tank_names, figures.T.tolist(), served, strict=True)
        lacking = [_unserved(storage, problem, run) for problem, run in stretches]
        known = [each for each in lacking if each is not None]
        return cls(
            {name: Hours(*hours) for name, hours, has_customers in tanks if has_customers},
            Unserved(*np.sum(known, axis=0).tolist()) if len(known) == len(lacking) else None,
        )


def _unserved(storage: Storage, problem: Problem, run: Trajectory) -> Unserved | None:
    if run.unserved_m3h is not None:
        m3h = run.unserved_m3h.sum(axis=1)
    elif run.service:
        m3h = np.maximum(run.service.lost_m3h[:, 0], _pretended_m3h(storage, problem, run))
    else:
        return None
    return Unserved(float(run.hours @ m3h), float(run.hours @ (m3h > TOLERANCE_M3)))


def _pretended_m3h(storage: Storage, problem: Problem, run: Trajectory) -> Floats:
    """By interval: the demand that EPANET serves from empty tanks, at a pressure below 0.

    It does so under fixed demands. Whatever the pumps do not bring then is water that does not
    exist.
    """
    assert run.service
    plant = problem.plant
    wet = run.volume_m3 > storage.empty_m3 + TOLERANCE_M3
    dry = (wet[:-1] | wet[1:]) @ plant.zone_of_tanks == 0
    short_m3h = problem.demand_m3h.mean_over(run.edges_s) - run.flow_m3h @ plant.into_zones
    sucked = run.service.pressure_m.min(axis=1, initial=0) < 0
    return np.asarray((short_m3h.clip(0) * dry).sum(axis=1) * sucked)
