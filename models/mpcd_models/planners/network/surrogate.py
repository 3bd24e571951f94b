"""An EPANET model as a linear plant: the operating points, around one run.

    inflow[slot, state] = the run's inflow + response[state] - response[the run's state]
                          + slope[state] (volume - the run's volume)

Only differences are taken from the points, so the plant is exact for the run itself.
"""

import numpy as np

from mpcd_models.hydraulics.gauges import Gauges, states_of
from mpcd_models.hydraulics.influence import Influence
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated, Timetables
from mpcd_models.planners.linear.horizon import SPARE, Horizon
from mpcd_models.planners.linear.plant import (
    AMPLE_HEADROOM,
    COST,
    Group,
    LinearPlant,
    allowed_counts,
    limited_rates,
)
from mpcd_models.planners.network.operating_points import OperatingPoint, OperatingPoints
from mpcd_models.profile import HOUR_S, Floats, changed_rows

FULL = 1e-5
"""EPANET has shut the inlet of a tank that is within this share of its band from the top."""
TOP_GAP_S = 240
"""A controller counts a tank as full so many seconds of its strongest pump's flow below its top,
since the guard would stop its pumps not far above."""
SLIGHT = 0.002
"""In bands an hour: a smaller change of a tank's inflow is left out."""
READING_ERROR = 0.02
"""A pump may draw this share more power than was measured at the nearest operating point."""


class Surrogate:
    def __init__(
        self,
        grid: Timetables,
        gauges: Gauges,
        horizon: Horizon,
        base: Simulated,
        points: OperatingPoints,
        by_step: list[OperatingPoint],
        tilt: Floats | float,
    ) -> None:
        self._grid, self._gauges, self._horizon, self._base = grid, gauges, horizon, base
        self._points, self._by_step, self._prices = points, by_step, (horizon.prices.T * tilt).T
        self._columns = [gauges.quantities.index(quantity) for quantity in horizon.quantities]
        self._volume_m3 = base.run.volume_at(horizon.edges_s)
        # EPANET holds the flows of each step's start, which a real plant does not.
        steps = np.ceil(
            horizon.hours * HOUR_S / hydraulics_of(grid.problem).network.hydraulic_step_s
        )
        self._lateness = (1 - (not horizon.recedes) / steps) / 2
        middle_m3 = self._volume_m3[:-1] + self._lateness[:, None] * np.diff(
            self._volume_m3, axis=0
        )
        measured_m3 = np.array([point.volume_m3 for point in by_step])[horizon.steps]
        self._risen_m3 = middle_m3.clip(grid.problem.plant.min_m3) - measured_m3

    def linear_plant(self, influence: Influence) -> LinearPlant:
        horizon, gauges, run = self._horizon, self._gauges, self._base.run
        band_m3, top_m3 = self._grid.problem.plant.band_m3, self._points.top_m3
        groups = [self._group(f) for f in range(len(self._points.feeders))]
        # The run's inflows, had no tank been full.
        inflow_m3h = np.diff(self._volume_m3, axis=0) / horizon.hours[:, None]
        full = horizon.mean_of(run.volume_m3[:-1] > top_m3 - FULL * band_m3, run.edges_s)
        states = states_of(run)
        cost = gauges.cost_rate(states, gauges.prices_over(run.edges_s))
        headroom = gauges.headroom(states).min(axis=1, initial=AMPLE_HEADROOM)
        base = np.c_[inflow_m3h, horizon.mean_of(np.c_[cost, headroom], run.edges_s)]
        for tanks, own in {group.tanks: group for group in groups}.items():
            shut = np.einsum("jk,js,jskf->jf", full[:, tanks], own.running, own.when_full)
            base[:, [*tanks, COST]] -= shut[:, [*tanks, COST]]
        strongest_m3 = influence.inflow_m3h.max(axis=0) * TOP_GAP_S / HOUR_S
        gap_m3 = np.minimum(np.maximum(SPARE / 2 * band_m3, strongest_m3), band_m3 / 5)
        return LinearPlant(
            groups,
            base,
            horizon.mean_of(gauges.readings(run), run.edges_s)[:, self._columns],
            self._volume_m3,
            top_m3 - gap_m3 * horizon.recedes,
            gauges.per_fault_hour,
            READING_ERROR,
            self._lateness,
        )

    def _group(self, f: int) -> Group:
        grid, horizon, timetable = self._grid, self._horizon, self._base.timetable
        feeders, rows = self._points.feeders[f], changed_rows(timetable)
        states = np.eye(len(feeders.settings))[feeders.states_in(timetable[rows])]
        shares = horizon.mean_of(states, grid.slots_s[np.append(rows, -1)])
        response = self._points.responses(self._by_step, f)
        usual, per_m3, when_full = map(self._priced, response)
        readings = response.usual[horizon.steps][..., self._points.columns.readings]
        readings = (readings - np.einsum("js,jsg->jg", shares, readings)[:, None])[
            ..., self._columns
        ]
        change = usual + np.einsum("jk,jskf->jsf", self._risen_m3[:, feeders.tanks], per_m3)
        change -= np.einsum("js,jsf->jf", shares, change)[:, None]
        # Slight effects on other tanks would make the Pyomo model three times as large.
        slight = (
            np.ptp(change[..., :COST], axis=1).max(axis=0) < SLIGHT * grid.problem.plant.band_m3
        )
        slight[list(feeders.tanks)] = False
        for rates in (change, per_m3):
            rates[..., np.flatnonzero(slight)] = 0
        held, kinds = (
            grid.held_over(horizon.edges_s),
            tuple(kind.decisions for kind in feeders.kinds),
        )
        if grid.problem.grid_lag_s:
            held[0] = np.where(np.isnan(held[0]), grid.was_on, held[0])
        return Group(
            feeders.tanks,
            kinds,
            feeders.counts,
            int(feeders.states_in(grid.was_on[None].astype(float))[0]),
            *allowed_counts(grid.problem, horizon.edges_s, kinds, feeders.counts, held),
            shares,
            change,
            per_m3,
            when_full,
            readings,
            limited_rates(grid.problem, feeders.decisions, feeders.settings),
        )

    def _priced(self, by_step: Floats) -> Floats:
        """From [step, ..., response] to [slot, ..., rate]."""
        horizon, columns = self._horizon, self._points.columns
        rows = by_step[horizon.steps]
        cost = np.einsum("j...p,jp->j...", rows[..., columns.power_kw], self._prices)
        cost += rows[..., columns.water_rate]
        cost += self._gauges.per_fault_hour * rows[..., columns.harmed_pumps]
        others = np.stack([cost, rows[..., columns.headroom]], axis=-1)
        return np.concatenate([rows[..., columns.inflow_m3h], others], axis=-1)
