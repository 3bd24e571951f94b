"""Each state's power, from the steps that switches make on a meter which stations share.

Whatever else is on the meter changes little in those minutes, and so drops out.
"""

from collections.abc import Iterator

import numpy as np

from mpcd.studies.savings.logged import Logged
from mpcd_models import mass_balance
from mpcd_models.fitting import robust_fit
from mpcd_models.profile import Floats, changed_rows

AROUND_S = 900
"""The meter is read for so long before and after a switch."""
PRIOR_ERROR = 0.1
"""The error presumed of the site's figures. A state counts as measured below a third of it."""


def metered_states(logged: Logged) -> Iterator[tuple[str, frozenset[str], float, float]]:
    """A station, its running pumps, their power as a share of the model's, and its error."""
    site, plant = logged.site, logged.site.plant
    for meter in site.file.opcua.meters if site.file.opcua else ():
        stations = [s for s in plant.stations if s.name in site.file.all_meters[meter].stations]
        pumps = tuple(pump for station in stations for pump in station.pumps)
        seconds, metered_kw = logged.steady(logged.samples("meter", meter, "metered_kw"), pumps)
        if not len(seconds):
            continue
        settings = logged.settings.at(seconds)[:, : len(plant.pumps)]
        station_kw, states, columns = mass_balance.duties(plant, settings)[1], [], []
        for station in stations:
            on = settings[:, [plant.pumps.index(pump) for pump in station.pumps]] > 0
            for state in (state for state in np.unique(on, axis=0) if state.any()):
                states.append((station.name, frozenset(np.array(station.pumps)[state].tolist())))
                columns.append(
                    (on == state).all(axis=1) * station_kw[:, plant.stations.index(station)]
                )
        steps = _steps(seconds, np.column_stack([*columns, metered_kw]))
        if len(steps) > len(states) > 0:
            excess_kw = steps[:, -1] - steps[:, :-1].sum(axis=1)
            fitted = robust_fit(steps[:, :-1], excess_kw, PRIOR_ERROR)
            for (name, running), excess, error in zip(states, *fitted, strict=True):
                if error < PRIOR_ERROR / 3:
                    yield name, running, float(1 + excess), float(error)


def _steps(seconds: Floats, power_kw: Floats) -> Floats:
    """[switch, column], from [sample, each state's modelled power and then the meter's]."""
    edges = np.r_[changed_rows(1.0 * (power_kw[:, :-1] > 0)), len(seconds)]
    steps = []
    for first, switch, end in zip(edges, edges[1:], edges[2:], strict=False):
        near = np.searchsorted(seconds, seconds[switch] + np.array([-AROUND_S, AROUND_S]))
        before, after = power_kw[max(first, near[0]) : switch], power_kw[switch : min(end, near[1])]
        if len(before):
            steps.append(np.median(after, axis=0) - np.median(before, axis=0))
    return np.array(steps)
