"""A model of the network that is fast enough to search: the operating points, around one run.

    inflow[slot, state] = the run's inflow + response[state] - response[the run's state]
                          + slope[state] (volume - the run's volume)

Only differences are taken from the points, so the model is exact for the run itself.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.hydraulics.gauges import states_of
from mpcd_models.hydraulics.influence import Influence
from mpcd_models.hydraulics.timetable import Simulated, Timetables
from mpcd_models.planners.network.receding.feeders import Feeders
from mpcd_models.planners.network.receding.horizon import Horizon
from mpcd_models.planners.network.receding.operating_points import (
    AMPLE_HEADROOM,
    OperatingPoint,
    OperatingPoints,
)
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.profile import Bools, Floats, changed_rows
from mpcd_models.rules.run_times import locked_until_s

FULL = 1e-5
"""Of a band, below the top."""


@dataclass(frozen=True)
class Effects:
    """Of one zone's feeders. The last axis has each tank's inflow, the cost per hour with faults,
    and the headroom to the nearest limit of pressure or flow."""

    feeders: Feeders
    shares: Floats
    """[slot, state], in the run."""
    allowed: Bools
    """[slot, state]"""
    change: Floats
    """[slot, state]: against the run."""
    per_m3: Floats
    when_full: Floats
    """Both [slot, state, own tank]"""
    readings: Floats
    """[slot, state, gauge], against the run."""


COST, HEADROOM = -2, -1


class Surrogate:
    def __init__(
        self,
        grid: Timetables,
        horizon: Horizon,
        base: Simulated,
        points: OperatingPoints,
        by_step: list[OperatingPoint],
        influence: Influence,
    ) -> None:
        self._grid, self.horizon, self._points, self.top_m3 = grid, horizon, points, points.top_m3
        run, self.band_m3 = base.run, grid.problem.plant.band_m3
        share, hours = RecedingSettings.top_gap
        gap_m3 = np.maximum(share * self.band_m3, hours * influence.inflow_m3h.max(axis=0))
        self.highest_m3 = self.top_m3 - np.minimum(gap_m3, self.band_m3 / 5)
        """Where a tank counts as full: a guard would stop its pumps not far above."""
        self.volume_m3 = run.volume_at(horizon.edges_s)
        self.middle_m3 = (self.volume_m3[:-1] + self.volume_m3[1:]) / 2
        measured_m3 = np.array([point.volume_m3 for point in by_step])[horizon.steps]
        self._risen_m3 = self.middle_m3.clip(grid.problem.plant.min_m3) - measured_m3
        self.effects = [
            self._effects(base, own, f, by_step) for f, own in enumerate(points.feeders)
        ]

        self.inflow_m3h = np.diff(self.volume_m3, axis=0) / horizon.hours[:, None]
        """[slot, tank]: the run's, had no tank been full."""
        full = horizon.mean_of(run.volume_m3[:-1] > self.top_m3 - FULL * self.band_m3, run.edges_s)
        for tanks, own in {e.feeders.tanks: e for e in self.effects}.items():
            shut = np.einsum("jk,js,jskf->jf", full[:, tanks], own.shares, own.when_full)
            self.inflow_m3h[:, tanks] -= shut[:, tanks]

        headroom = horizon.gauges.headroom(states_of(run)).min(axis=1, initial=AMPLE_HEADROOM)
        self.headroom = horizon.mean_of(headroom[:, None], run.edges_s)[:, 0]
        self.readings = horizon.mean_of(horizon.gauges.readings(run), run.edges_s)
        """[slot, gauge]"""

    def _effects(
        self, base: Simulated, feeders: Feeders, f: int, by_step: list[OperatingPoint]
    ) -> Effects:
        rows = changed_rows(base.timetable)
        states = np.eye(len(feeders.settings))[feeders.states_in(base.timetable[rows])]
        shares = self.horizon.mean_of(states, self._grid.slots_s[np.append(rows, -1)])
        response = self._points.responses(by_step, f)
        usual, per_m3, when_full = map(self._priced, response)
        readings = response.usual[self.horizon.steps][..., self._points.columns.readings]
        readings -= np.einsum("js,jsg->jg", shares, readings)[:, None]
        change = usual + np.einsum("jk,jskf->jsf", self._risen_m3[:, feeders.tanks], per_m3)
        change -= np.einsum("js,jsf->jf", shares, change)[:, None]
        return Effects(feeders, shares, self._allowed(feeders), change, per_m3, when_full, readings)

    def _priced(self, by_step: Floats) -> Floats:
        """From [step, ..., response] to [slot, ..., effect]."""
        horizon, columns = self.horizon, self._points.columns
        rows = by_step[horizon.steps]
        cost = np.einsum("j...p,jp->j...", rows[..., columns.power_kw], horizon.prices)
        cost += (
            rows[..., columns.water_rate] + horizon.fault_price * rows[..., columns.harmed_pumps]
        )
        others = np.stack([cost, rows[..., columns.headroom]], axis=-1)
        return np.concatenate([rows[..., columns.inflow_m3h], others], axis=-1)

    def _allowed(self, feeders: Feeders) -> Bools:
        """By the holds, and by the runs and rests that have yet to last long enough."""
        grid, edges_s = self._grid, self.horizon.edges_s
        given = grid.held_over(edges_s)
        until_s = np.zeros(len(grid.decisions))
        until_s[: len(grid.problem.plant.pumps)] = locked_until_s(grid.problem)
        until_s = np.maximum(until_s, bool(grid.problem.grid_lag_s))
        given = np.where(np.isnan(given) & (edges_s[:-1, None] < until_s), grid.was_on, given)
        allowed = np.ones((len(given), len(feeders.counts)), dtype=bool)
        for kind, counts in zip(feeders.group.kinds, feeders.counts.T, strict=True):
            on, off = ((test(given[:, kind], 0)).sum(axis=1) for test in (np.greater, np.equal))
            allowed &= (counts >= on[:, None]) & (counts <= len(kind) - off[:, None])
        return allowed
