"""The site's security of supply, from its settings and from how it is run today."""

from collections.abc import Iterator

import numpy as np

from mpcd.site.site import Site
from mpcd_models.planners import level_control
from mpcd_models.planners.level_control import SUCTION_STOP, triggers_m3
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats
from mpcd_models.rules.security import SupplyReserve


def supply_reserve(site: Site) -> SupplyReserve:
    plant, sections = site.plant, list(site.file.tanks.values())
    lasting_s = [
        site.control.supply_for if t.supply_for is None else t.supply_for for t in sections
    ]
    # A model's own controls have no such stop, and a margin that is given replaces it.
    drawn = set() if site.network else {station.draws_from for station in plant.stations}
    suction = [name in drawn and t.margin is None for name, t in site.file.tanks.items()]
    steered = {limits.tank for limits in site.file.setpoint_limits.values()}
    return SupplyReserve(
        site.storage,
        np.array(lasting_s, dtype=float),
        np.array(list(_duty_starts_m3(site))),
        np.array([tank.fire_reserve for tank in sections]),
        plant.min_m3 + np.array(suction) * SUCTION_STOP * plant.band_m3,
        np.isin(plant.tank_names, list(steered)),
    )


def keeps_hours(site: Site) -> bool:
    return bool(supply_reserve(site).lasting_s.any())


def usual_starts(site: Site, problem: Problem) -> Floats:
    """Each pump's starts a day under today's control, on the problem or in a model's own run."""
    if site.network:
        running, span_s = site.own_controls[1].running, site.model_duration_s
    else:
        running, span_s = level_control.as_today(problem).settings.values > 0, problem.duration_s
    # Stops count too, since a short run of level control may end anywhere in a cycle.
    return np.asarray((running[1:] != running[:-1]).sum(axis=0) / 2 * DAY_S / span_s)


def _duty_starts_m3(site: Site) -> Iterator[float]:
    """By tank: what it holds when today's control starts its duty pump.

    Where a model has no level control for a tank, that is what it typically holds at the starts of
    its pumps under the own controls, or else the least that it holds under them.
    """
    if not site.network:
        yield from (triggers_m3(tank)[0] for tank in site.plant.tanks)
        return
    run, controls = site.own_controls[1], site.network.level_controls.values()
    started = run.running[1:] & ~run.running[:-1]
    for k, volume_m3 in enumerate(run.volume_m3.T):
        at_starts_m3 = volume_m3[1:-1][started[:, site.effects.signs[:, k] > 0].any(axis=1)]
        usual_m3 = np.median(at_starts_m3) if at_starts_m3.size else volume_m3.min()
        yield max(
            (start_m3 for tank, start_m3, _ in controls if tank == k), default=float(usual_m3)
        )
