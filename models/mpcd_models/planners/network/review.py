"""Judging a run in EPANET, with most weight on the hours that come first."""

import numpy as np

from mpcd_models.hydraulics.gauges import states_of
from mpcd_models.planners.linear.horizon import INNER_MARGIN, SOON_S, Horizon
from mpcd_models.planners.linear.penalties import Penalties
from mpcd_models.planners.linear.whole_runs import HEADROOM_KEPT
from mpcd_models.planners.network.penalties import Penalties as RunPenalties
from mpcd_models.profile import Floats
from mpcd_models.trajectory import Trajectory


class Review:
    def __init__(self, penalties: RunPenalties, horizon: Horizon, scale: Penalties) -> None:
        self._problem, self._penalties, self._horizon = horizon.problem, penalties, horizon
        self._scale, self._gauges = scale, penalties.gauges
        self._caps = [rate for rate in horizon.rates if rate.priority is not None]

    def merit(self, run: Trajectory) -> float:
        """A run's cost, starts and breaches. Later breaches weigh less, as they can be mended."""
        problem, penalties, horizon = self._problem, self._penalties, self._horizon
        breaches = (self._outside_m3(run) * self._scale.per_m3h).sum(axis=(1, 2))
        breaches += self._by_slot(self._faults(run) + self._over_caps(run), run)
        weights = horizon.hours * np.exp(-horizon.edges_s[:-1] / SOON_S)
        starts = problem.started(run.running).sum(axis=0)
        return float(
            penalties.gauges.billed(run)
            + run.hours @ penalties.gauges.loss_rate(run.service)
            + sum(charge.cost(run) for charge in penalties.limits.charges)
            + starts @ (problem.plant.start_costs + self._scale.start)
            + penalties.excess_starts(run.running, run.edges_s[:-1]).sum() * self._scale.broken_rule
            + breaches @ weights
        )

    def safe(self, run: Trajectory) -> bool:
        """Whether the first hours have no fault, and take no tank further outside a limit."""
        outside_m3 = self._outside_m3(run)[self._horizon.soon, :INNER_MARGIN]
        return not ((outside_m3 > outside_m3[0]).any() or self._has_faults(run))

    def bears_out(self, run: Trajectory, predicted_m3: Floats) -> bool:
        """Whether it is no further into any margin or limit than was predicted for it."""
        problem, horizon = self._problem, self._horizon
        worse_m3 = (self._outside_m3(run) - horizon.outside_m3(predicted_m3))[horizon.soon]
        allowed_m3 = np.maximum(problem.margin_m3 / 2, problem.plant.band_m3 / 100)
        return bool((worse_m3 <= allowed_m3).all()) and not self._has_faults(run)

    def holds_throughout(self, run: Trajectory, predicted_m3: Floats) -> bool:
        """Whether each tank that was predicted to keep its limits does so."""
        seen, predicted = (
            m3[:, :INNER_MARGIN].any(axis=0)
            for m3 in (self._outside_m3(run), self._horizon.outside_m3(predicted_m3))
        )
        return not (seen & ~predicted).any()

    def _has_faults(self, run: Trajectory) -> bool:
        """Whether it has faults or breaks caps too soon for the next plans to mend."""
        horizon, about_to_run = self._horizon, run.edges_s[:-1] < self._problem.edges_s[:3][-1]
        faults = self._by_slot(self._faults(run), run)[horizon.soon]
        grave = faults > self._gauges.per_fault_hour * HEADROOM_KEPT
        return bool(grave.any() or self._over_caps(run)[about_to_run].any())

    def _outside_m3(self, run: Trajectory) -> Floats:
        return self._horizon.outside_m3(run.volume_at(self._horizon.edges_s[1:]))

    def _faults(self, run: Trajectory) -> Floats:
        """The penalty per hour for faults, in each of the run's intervals."""
        return self._gauges.fault_rate(states_of(run))

    def _over_caps(self, run: Trajectory) -> Floats:
        return self._penalties.rate(self._caps, run.edges_s[:-1], self._gauges.readings(run))

    def _by_slot(self, rates: Floats, run: Trajectory) -> Floats:
        return self._horizon.mean_of(rates[:, None], run.edges_s)[:, 0]
