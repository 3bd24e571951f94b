"""What a m3 in each tank is worth at each time: the duals of an LP in which pumps may run in part.

volume[t] = volume[t-1] + hours (inflow + effects share[t] + slopes rise) + what a full tank
            turns away,        sum of share[t] = 1 for each zone's feeders
"""

import numpy as np

from mpcd_models.formulation.matrix import Matrix
from mpcd_models.planners.network.receding.surrogate import COST, HEADROOM, Surrogate
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats


def water_values(model: Surrogate, deadline: Deadline) -> Floats | None:
    """[slot, tank], at the slot's end. None if time runs out."""
    horizon, band_m3 = model.horizon, model.band_m3
    firsts = np.unique(horizon.steps, return_index=True)[1]
    lasts = np.append(firsts[1:], len(horizon.hours)) - 1

    def total(rates: Floats) -> Floats:
        """By step, of rates by slot."""
        return np.asarray(np.add.reduceat((rates.T * horizon.hours).T, firsts))

    hours, scale = total(np.ones(len(horizon.hours))), 1 / horizon.start_price
    # Volumes are shares of the band, from far enough below it that no run can get there.
    zero_m3 = np.minimum(model.volume_m3.min(axis=0), model.top_m3 - band_m3) - 20 * band_m3
    run = (model.volume_m3[np.append(firsts, -1)] - zero_m3) / band_m3
    slopes, level_cost = np.zeros((*run[1:].shape, len(band_m3))), np.zeros_like(run[1:])
    for own in model.effects:
        mean = total(np.einsum("js,jskf->jkf", own.shares, own.per_m3))
        slopes[:, own.feeders.tanks] = mean[..., :COST] * band_m3[own.feeders.tanks, None] / band_m3
        level_cost[:, own.feeders.tanks] = mean[..., COST] * band_m3[own.feeders.tanks,]

    matrix = Matrix()
    volume = matrix.columns(scale * level_cost, (model.top_m3 - zero_m3) / band_m3)
    gain = total(model.inflow_m3h) / band_m3 - np.einsum("tk,tkl->tl", run[1:], slopes)
    gain[0] += run[0]
    balance = matrix.rows(gain, gain)
    matrix.add(balance[:, None], volume[..., None], np.eye(len(band_m3)) - slopes)
    matrix.add(balance[1:], volume[:-1], -1)
    # Where nothing is known of a full tank, its water is lost.
    matrix.add(balance, matrix.columns(np.zeros(balance.shape) + scale * 1e-6), 1)
    capped = [(cap, horizon.gauges.quantities.index(cap.quantity)) for cap in horizon.rates]
    cap_rows = []
    for cap, g in capped:
        room = cap.tightest(horizon.edges_s) - cap.side * model.readings[:, g]
        cap_rows.append(matrix.rows(-np.inf, total(room)))
        matrix.add(cap_rows[-1], matrix.columns(scale * horizon.excess_price(cap)[firsts]), -1)
    for own in model.effects:
        change = total(own.change)
        lack = total(np.maximum(-model.headroom[:, None] - own.change[..., HEADROOM], 0))
        allowed = np.logical_or.reduceat(own.allowed, firsts)
        shares = matrix.columns(scale * (change[..., COST] + horizon.fault_price * lack), allowed)
        matrix.add(matrix.rows(np.ones(len(hours)), 1)[:, None], shares, 1)
        matrix.add(balance[:, None], shares[..., None], -change[..., :COST] / band_m3)
        for (cap, g), rows in zip(capped, cap_rows, strict=True):
            matrix.add(rows[:, None], shares, cap.side * total(own.readings[..., g]))
        for i, k in enumerate(own.feeders.tanks if len(own.feeders.tanks) > 1 else ()):
            shut = total(own.when_full[:, :, i] * own.shares[..., None]).sum(axis=1)
            passed = shut[:, :COST] / np.maximum(-shut[:, [k]], 1e-9) * band_m3[k] / band_m3
            cost = np.maximum(shut[:, COST], 0) / np.maximum(-shut[:, k], 1e-9) * band_m3[k]
            full = model.volume_m3[lasts + 1, k] > model.top_m3[k] - band_m3[k] / 50
            turned = matrix.columns(scale * cost, -shut[:, k].clip(max=0) / band_m3[k] * full)
            matrix.add(balance, turned[:, None], -passed)
    for sign, bounds_m3 in zip((-1, 1), model.bounds_m3[lasts].transpose(1, 0, 3, 2), strict=True):
        # Each bound that is passed adds its price: [step, tank, bound, the nearest first].
        order, bound = bounds_m3.argsort(axis=2), np.isfinite(bounds_m3).any(axis=2)
        most = ((np.sort(bounds_m3) - sign * zero_m3[:, None]) / band_m3[:, None])[bound].clip(
            max=1e3
        )
        per_h = np.take_along_axis((horizon.per_m3h * band_m3).T[None], order, 2).cumsum(axis=2)
        rows = matrix.rows(-np.inf, most[:, 0])
        matrix.add(rows, volume[bound], sign)
        prices = scale * (hours[:, None, None] * per_h)[bound]
        matrix.add(rows[:, None], matrix.columns(prices, np.diff(most, append=np.inf)), -1)
    if matrix.solve_by_simplex(deadline, presolve="off") is None:
        return None
    by_step = -matrix.duals[balance] / band_m3 / scale
    return np.asarray(np.repeat(by_step, lasts + 1 - firsts, axis=0))
