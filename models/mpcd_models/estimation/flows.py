"""What a tank should have done between two samples: by mass balance, or by a hydraulic model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mpcd_models.estimation.level_sensor import Move
from mpcd_models.estimation.outflow import Outflow
from mpcd_models.estimation.station import StationEstimator
from mpcd_models.plant import Plant, Tank
from mpcd_models.profile import HOUR_S

METER_ERROR, TABLE_ERROR, MODEL_ERROR = 0.025, 0.15, 0.5
"""Shares by which a meter, a station's table of states, and a model's net flow may be out."""
MODEL_NOISE = 0.1
"""A model may show this share of a tank's usual flow while the tank is at rest."""
WANDER = 0.5
"""The standard deviation of a flow's unforeseen change in an hour, as a share of the usual."""
MODEL_KEPT_S = 300, HOUR_S
"""A model is slow, so its answer is kept for half as long as it has been needed, within these."""

Model = Callable[[Mapping[str, float], Mapping[str, float]], Sequence[float] | None]
"""From volumes and settings to each tank's net inflow, or None if the model fails."""


class TankFlows(NamedTuple):
    move: Move
    net_m3h: float | None
    """The present net inflow; None where only the level can tell."""
    timing_m3: float
    """How far the move may be out for not knowing just when a pump switched."""
    wander_m3h: float
    """How much the net flow may have changed unseen."""
    metered: Move | None = None
    """The move by meters alone, where the outflow has one."""
    supplied_m3: float | None = None
    """What pumps have put in, less what they have taken out, if that is known."""
    pumped_m3: float = 0.0
    """What pumps have put in and what they have taken out, added up."""


def fastest_m3h(plant: Plant, model_m3h: Sequence[float] | None) -> Iterator[tuple[float, float]]:
    """By tank, the fastest rise and fall. A burst takes several times what pumps can bring."""
    for k, tank in enumerate(plant.tanks):
        if model_m3h is not None:
            m3h = max(3 * model_m3h[k], tank.band_m3 / 2)
            yield m3h, m3h
            continue
        signed = zip(plant.stations, plant.into_zones[:, k].tolist(), strict=True)
        flows_m3h = [sign * station.capacity_m3h for station, sign in signed]
        rise_m3h = max(1.5 * sum(m3h for m3h in flows_m3h if m3h > 0), tank.band_m3 / 4)
        yield rise_m3h, max(3 * sum(map(abs, flows_m3h)), tank.band_m3 / 2)


def by_balance(
    tank: Tank,
    stations: Sequence[tuple[StationEstimator, float]],
    outflow: Outflow,
    hours: float,
    after_gap: bool,
    mean_m3h: Mapping[str, float],
) -> TankFlows:
    """The move that a tank's stations and demand account for.

    Each station comes with 1 if it feeds the tank, and -1 if it draws from it. `mean_m3h` has the
    stations whose mean flow since the last sample is known.
    """
    wander_m3h = WANDER * max(outflow.demand.mean_m3h, tank.band_m3 / 100) * math.sqrt(hours)
    unknown = TankFlows(Move(hours, None, 0.0), None, tank.band_m3 * hours, wander_m3h)
    if after_gap:
        return unknown
    net_m3h = supplied_m3 = pumped_m3 = timing_m3 = error_m3 = 0.0
    for station, sign in stations:
        before_m3h, now_m3h = station.before_m3h, station.flow_m3h
        if before_m3h is None or now_m3h is None:
            return unknown
        # A switch between two samples is as likely early as late, hence the trapezoid.
        m3 = mean_m3h.get(station.name, (before_m3h + now_m3h) / 2) * hours
        net_m3h += sign * now_m3h
        supplied_m3 += sign * m3
        pumped_m3 += abs(m3)
        error_m3 += abs(m3) * (METER_ERROR if station.metered else TABLE_ERROR)
        if abs(now_m3h - before_m3h) > max(now_m3h, before_m3h) / 5:
            timing_m3 += abs(now_m3h - before_m3h) / 2 * hours
    demand_m3h, metered = outflow.demand.now_m3h, None
    if outflow.meter_m3h is not None and outflow.metered_m3 is not None:
        demand_m3h, move_m3 = outflow.meter_m3h, supplied_m3 - outflow.metered_m3
        error_m3 += METER_ERROR * abs(outflow.metered_m3)
        metered = Move(hours, move_m3, error_m3 + timing_m3 / 2)
        move = Move(hours, move_m3, 2 * error_m3 + timing_m3, error_m3)
    else:
        error_m3 += timing_m3 + hours * outflow.error_m3h
        move = Move(hours, supplied_m3 - demand_m3h * hours, error_m3)
    if any(station.undecided for station, _ in stations):
        move, metered = move._replace(error_m3=move.error_m3 + abs(move.m3 or 0)), None
    return TankFlows(
        move, net_m3h - demand_m3h, timing_m3, wander_m3h, metered, supplied_m3, pumped_m3
    )


def by_model(
    tank: Tank, usual_m3h: float, net_m3h: float | None, hours: float, switched: bool
) -> TankFlows:
    """`usual_m3h` is the size of the tank's flows, and `net_m3h` the model's answer, if any."""
    usual_m3h, move = max(usual_m3h, tank.band_m3 / 20), Move(hours, None, 0.0)
    if net_m3h is not None:
        noise_m3 = MODEL_NOISE * usual_m3h * hours
        move = Move(hours, net_m3h * hours, MODEL_ERROR * abs(net_m3h) * hours + noise_m3, noise_m3)
    wander_m3h = usual_m3h * (1 if switched else WANDER * math.sqrt(hours))
    return TankFlows(move, net_m3h, switched * usual_m3h * hours / 2, wander_m3h)


class ModelAnswer:
    """A model's last answer, which is kept for a while because the model is slow."""

    def __init__(self) -> None:
        self._asked_s = -math.inf
        self._settings: Mapping[str, float] = {}
        self._net_m3h: Sequence[float] | None = None

    def net_m3h(
        self,
        model: Model,
        volume_m3: Mapping[str, float],
        settings: Mapping[str, float],
        now_s: float,
        needed_s: float,
    ) -> Sequence[float] | None:
        kept_s = min(max(needed_s / 2, MODEL_KEPT_S[0]), MODEL_KEPT_S[1])
        if settings != self._settings or now_s - self._asked_s >= kept_s:
            self._asked_s, self._settings = now_s, settings
            self._net_m3h = model(volume_m3, settings)
        return self._net_m3h
