"""What a m3 in each tank is worth at each time: the duals of an LP in which pumps may run in part.

    volume[t] = volume[t-1] + inflow[t] + effects[t] share[t] + slopes[t] (volume[t] - the run's)
                - what a full tank turns away
    sum of share[t] = 1, for each zone's feeders

Volumes are shares of each band and costs are in starts, which suits the solver's tolerances.
"""

import numpy as np

from mpcd_models.formulation.matrix import Matrix
from mpcd_models.planners.network.receding.surrogate import COST, HEADROOM, Effects, Surrogate
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import LOWER, UPPER, RateLimit

DEPTH = 20
"""In bands: volumes count from so far down that no plan can get there."""


def water_values(model: Surrogate, bounds_m3: Floats, deadline: Deadline) -> Floats | None:
    """[slot, tank], at the slot's end. None if time runs out."""
    lp = _Relaxation(model)
    shares = [lp.add_feeders(own) for own in model.effects]
    for cap in model.horizon.rates:
        lp.add_rate_limit(cap, shares)
    for side, own_m3 in zip((LOWER, UPPER), bounds_m3.transpose(1, 0, 3, 2), strict=True):
        lp.add_volume_limits(side, own_m3)
    return lp.values(deadline)


class _Relaxation:
    """By steps, and not by slots."""

    def __init__(self, model: Surrogate) -> None:
        self._model, self._horizon, self._band_m3 = model, model.horizon, model.band_m3
        self._firsts = np.unique(model.horizon.steps, return_index=True)[1]
        self._lasts = np.append(self._firsts[1:], len(model.horizon.steps)) - 1
        self._hours = self._total(np.ones(len(model.horizon.steps)))
        self._scale, self._matrix = 1 / model.horizon.start_price, Matrix()
        self._zero_m3 = model.volume_m3.min(axis=0) - DEPTH * model.band_m3
        self._volume, self._balance = self._add_tank_balance()

    def _total(self, rates: Floats) -> Floats:
        """By step, of rates by slot."""
        return np.asarray(np.add.reduceat((rates.T * self._horizon.hours).T, self._firsts))

    def _add_tank_balance(self) -> tuple[Ints, Ints]:
        model, matrix, band_m3 = self._model, self._matrix, self._band_m3
        run = (model.volume_m3[np.append(self._firsts, -1)] - self._zero_m3) / band_m3
        slopes, level_cost = np.zeros((*run[1:].shape, len(band_m3))), np.zeros_like(run[1:])
        for own in model.effects:
            tanks = list(own.feeders.tanks)
            per_band = (
                self._total(np.einsum("js,jskf->jkf", own.shares, own.per_m3))
                * band_m3[tanks, None]
            )
            slopes[:, tanks], level_cost[:, tanks] = (
                per_band[..., :COST] / band_m3,
                per_band[..., COST],
            )
        volume = matrix.columns(self._scale * level_cost, (model.top_m3 - self._zero_m3) / band_m3)
        gain = self._total(model.inflow_m3h) / band_m3 - np.einsum("tk,tkl->tl", run[1:], slopes)
        gain[0] += run[0]
        balance = matrix.rows(gain, gain)
        matrix.add(balance[:, None], volume[..., None], np.eye(len(band_m3)) - slopes)
        matrix.add(balance[1:], volume[:-1], -1)
        # Where nothing is known of a full tank, its water is lost.
        matrix.add(balance, matrix.columns(np.full(balance.shape, self._scale * 1e-6)), 1)
        return volume, balance

    def add_feeders(self, own: Effects) -> Ints:
        """Returns the columns of their shares, [step, state]."""
        matrix, change = self._matrix, self._total(own.change)
        lack = self._total(
            np.maximum(-self._model.headroom[:, None] - own.change[..., HEADROOM], 0)
        )
        cost = change[..., COST] + self._horizon.fault_price * lack
        shares = matrix.columns(
            self._scale * cost, np.logical_or.reduceat(own.allowed, self._firsts)
        )
        matrix.add(matrix.rows(np.ones(len(shares)), 1)[:, None], shares, 1)
        matrix.add(self._balance[:, None], shares[..., None], -change[..., :COST] / self._band_m3)
        for i, k in enumerate(own.feeders.tanks if len(own.feeders.tanks) > 1 else ()):
            self._add_spill(
                k, self._total(own.when_full[:, :, i] * own.shares[..., None]).sum(axis=1)
            )
        return shares

    def _add_spill(self, k: int, shut: Floats) -> None:
        """In the steps that the run ends with tank k full, it may pass water on."""
        model, band_m3, turned_m3 = self._model, self._band_m3, -shut[:, k].clip(max=0)
        per_band = shut * (band_m3[k] / turned_m3.clip(1e-9))[:, None]
        full = model.volume_m3[self._lasts + 1, k] > model.top_m3[k] - band_m3[k] / 50
        turned = self._matrix.columns(
            self._scale * per_band[:, COST].clip(0), turned_m3 / band_m3[k] * full
        )
        self._matrix.add(self._balance, turned[:, None], -per_band[:, :COST] / band_m3)

    def add_rate_limit(self, limit: RateLimit, shares: list[Ints]) -> None:
        """On the mean of each step."""
        matrix, horizon = self._matrix, self._horizon
        g = horizon.gauges.quantities.index(limit.quantity)
        room = limit.tightest(horizon.edges_s) - limit.side * self._model.readings[:, g]
        rows = matrix.rows(-np.inf, self._total(room))
        matrix.add(
            rows, matrix.columns(self._scale * horizon.excess_price(limit)[self._firsts]), -1
        )
        for own, columns in zip(self._model.effects, shares, strict=True):
            matrix.add(rows[:, None], columns, limit.side * self._total(own.readings[..., g]))

    def add_volume_limits(self, side: int, bounds_m3: Floats) -> None:
        """From [slot, tank, gravity]. Each bound that is passed adds its price."""
        matrix, band_m3, bounds_m3 = self._matrix, self._band_m3, bounds_m3[self._lasts]
        nearest_first, bound = bounds_m3.argsort(axis=2), np.isfinite(bounds_m3).any(axis=2)
        most = (np.sort(bounds_m3) - side * self._zero_m3[:, None]) / band_m3[:, None]
        most = most[bound].clip(max=10 * DEPTH)
        per_h = np.take_along_axis((self._horizon.per_m3h * band_m3).T[None], nearest_first, 2)
        prices = (self._hours[:, None, None] * per_h.cumsum(axis=2))[bound]
        rows = matrix.rows(-np.inf, most[:, 0])
        matrix.add(rows, self._volume[bound], side)
        beyond = matrix.columns(self._scale * prices, np.diff(most, append=np.inf))
        matrix.add(rows[:, None], beyond, -1)

    def values(self, deadline: Deadline) -> Floats | None:
        if self._matrix.solve_by_simplex(deadline, presolve="off") is None:
            return None
        by_step = -self._matrix.duals[self._balance] / self._band_m3 / self._scale
        return np.asarray(np.repeat(by_step, self._lasts + 1 - self._firsts, axis=0))
