"""Demand and pump wear on a site with an EPANET model, from how the plant departs from it.

The last step is run again in the model, from the measured levels and with the pumps as they really
ran. A metered pump that gave less than modelled is made weaker. Water that a zone's meters and
levels then leave unexplained was demand. With every flow metered this is plain mass balance.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from mpcd.readings import LEAST_COVERAGE, LONGEST_GAP_S, Reading
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models import mass_balance
from mpcd_models.errors import InputError
from mpcd_models.evaluate import modelled
from mpcd_models.plant import Plant
from mpcd_models.profile import HOUR_S, Floats, Profile
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

log = logging.getLogger(__name__)

FIRST_GAIN, GAIN = 0.8, 0.25
"""Share of an hour's error in a pump's flow that goes into its strength: at first, and later, when
it is mostly noise. Friction damps the effect."""
STRENGTHS = (0.5, 1.3)
"""A fitted strength is kept within these. Beyond them, the meter or the model must be wrong."""
MODEL_RATIOS = (0.2, 5.0)
"""The least and most by which measured demand may scale the model's."""
LEAST_RUN_H = 0.2
FIT_LASTS = timedelta(weeks=4)
ERRORS_JUDGED = timedelta(weeks=1)
NET_FLOW_S = 600
"""The time over which a tank's net flow in the model is averaged."""
SLACK_S = 30
"""A cycle's reading comes a moment after the boundary."""


def pump_strength(site: Site, journal: Journal, now: datetime) -> dict[str, float]:
    records = journal.latest("pump_fit", now - FIT_LASTS, now)
    return {r.name: r.fields["strength"] for r in records if r.name in site.plant.pumps}


def rerun(
    site: Site,
    first: Reading,
    switches: Mapping[int, Mapping[str, float]],
    demand_m3h: Profile,
    strength: Mapping[str, float],
) -> Trajectory:
    """Run the site's model or tables from a reading on, for as long as the demand is given."""
    plant, span_s = site.plant, int(demand_m3h.edges_s[-1])
    problem = site.problem(first.time.replace(microsecond=0), span_s, demand_m3h, strength)
    problem = replace(problem, initial_m3=plant.per_tank(first.volume_m3))
    return modelled(problem, Schedule.from_switches(plant.links, switches, span_s))


def net_m3h(
    site: Site, now: Reading, demand_m3h: Sequence[float], strength: Mapping[str, float]
) -> list[float] | None:
    """What flows into each tank at these levels and settings; None if the model cannot tell."""
    assert site.network
    demand = Profile(np.array([0, NET_FLOW_S]), np.array([demand_m3h]))
    # EPANET shuts a full tank's inlet for a whole step, so it would drain a tank that rests full.
    tops_m3 = {tank.name: tank.max_m3 - tank.band_m3 / 1000 for tank in site.network.tanks}
    now = replace(now, volume_m3={k: min(m3, tops_m3[k]) for k, m3 in now.volume_m3.items()})
    try:
        volume_m3 = rerun(site, now, {0: now.settings}, demand, strength).volume_m3
    except InputError:
        return None
    fills_up = (volume_m3[1:] > site.plant.per_tank(tops_m3)).any(axis=0)
    risen_m3 = np.maximum(volume_m3[-1] - volume_m3[0], np.where(fills_up, 0, -np.inf))
    return [m3 * HOUR_S / NET_FLOW_S for m3 in risen_m3.tolist()]


def compare(
    site: Site, journal: Journal, readings: list[Reading], start: datetime
) -> tuple[Floats, list[Record]] | None:
    """Each zone's mean demand in the step from `start`, and the records of what was learnt."""
    plant = site.plant
    usable = [
        reading
        for reading in readings
        if 0 <= (reading.time - start).total_seconds() <= site.step_s + SLACK_S
        and reading.volume_m3.keys() >= set(plant.tank_names)
        and reading.settings.keys() >= set(plant.links)
    ]
    seconds = np.array([round((r.time - usable[0].time).total_seconds()) for r in usable] or [0])
    if seconds[-1] < LEAST_COVERAGE * site.step_s or np.diff(seconds).max() > LONGEST_GAP_S:
        return None
    begin, span_s = usable[0].time.replace(microsecond=0), int(seconds[-1])
    halfway = [0, *((a + b) // 2 for a, b in pairwise(seconds.tolist()))]
    switches = {second: r.settings for second, r in zip(halfway, usable, strict=True)}
    strength, model = pump_strength(site, journal, begin), site.model_demand(begin, span_s)
    assumed = Profile(model.edges_s, model.values * _forecast_ratio(site, journal, start))
    try:
        run = rerun(site, usable[0], switches, assumed, strength)
    except InputError as error:
        log.warning("no demand for the last step: %s", error)
        return None

    flows_m3h = [[reading.flow_m3h.get(pump, np.nan) for pump in plant.pumps] for reading in usable]
    metered_m3 = np.asarray(np.trapezoid(flows_m3h, seconds / HOUR_S, axis=0))
    risen_m3 = plant.per_tank(usable[-1].volume_m3) - plant.per_tank(usable[0].volume_m3)
    errors_m3 = risen_m3 - (run.volume_m3[-1] - run.volume_m3[0])
    ends_s = np.array([0, span_s])
    unexplained_m3 = mass_balance.unexplained_m3(plant, run, ends_s, metered_m3, risen_m3)[0]
    demand_m3h = assumed.mean_over(ends_s)[0] + unexplained_m3 / span_s * HOUR_S
    fits = _refitted(plant, strength, run, metered_m3)
    records = [Record(start, "pump_fit", pump, {"strength": fit}) for pump, fit in fits]
    highest_m3 = np.max([plant.per_tank(r.volume_m3) for r in usable] + [*run.volume_m3], axis=0)
    records += [
        Record(start, "prediction", k, {"error_m3": m3})
        for k, m3 in _telling(plant, errors_m3, unexplained_m3, highest_m3)
    ]
    return demand_m3h, records


def _telling(
    plant: Plant, errors_m3: Floats, unexplained_m3: Floats, highest_m3: Floats
) -> Iterator[tuple[str, float]]:
    """The errors that say how far each tank may fall.

    Just when a tank fills, and passes water on, is hard to foresee and says nothing of that. So a
    full tank has no error, and its neighbours none beyond that in their zone's demand.
    """
    full = highest_m3 > plant.max_m3 - plant.band_m3 / 100
    together = plant.zone_of_tanks @ plant.zone_of_tanks.T
    most_m3 = np.where(together @ full, plant.zone_of_tanks @ np.abs(unexplained_m3), np.inf)
    for k in np.flatnonzero(~full).tolist():
        yield plant.tank_names[k], float(np.clip(errors_m3[k], -most_m3[k], most_m3[k]))


def prediction_errors_m3(site: Site, journal: Journal, now: datetime) -> list[Floats]:
    """By tank: how far above the model's forecast it has ended each recent step."""
    records = journal.read(["prediction"], now - ERRORS_JUDGED, now)
    return [
        np.array([record.fields["error_m3"] for record in records if record.name == tank])
        for tank in site.plant.tank_names
    ]


def _refitted(
    plant: Plant, strength: Mapping[str, float], run: Trajectory, metered_m3: Floats
) -> Iterator[tuple[str, float]]:
    """The new strength of each metered pump that has run for long enough.

    A booster's flow is its customers' demand, and says nothing of its strength.
    """
    pumps, boosts = plant.pumps, np.array([station.boosts for station in plant.stations])
    modelled_m3, run_h = run.hours @ run.flow_m3h, run.hours @ run.running
    for i in np.flatnonzero((run_h >= LEAST_RUN_H) & (metered_m3 > 0) & ~boosts).tolist():
        gain = GAIN * run_h[i] if pumps[i] in strength else FIRST_GAIN
        fit = strength.get(pumps[i], 1.0) * (metered_m3[i] / modelled_m3[i]) ** gain
        yield pumps[i], float(np.clip(fit, *STRENGTHS))


def _forecast_ratio(site: Site, journal: Journal, start: datetime) -> Floats:
    """By zone: the ratio of the step's forecast to the model's own demand; 1 with no forecast."""
    made = {r.name: r.fields["demand_m3h"][0] for r in journal.read(["forecast"], start, start)}
    usual = zip(site.plant.zone_names, site.usual_demand_m3h([start])[0], strict=True)
    ratios = np.array([made.get(zone, m3h) / m3h if m3h > 0 else 1.0 for zone, m3h in usual])
    return ratios.clip(*MODEL_RATIOS)
