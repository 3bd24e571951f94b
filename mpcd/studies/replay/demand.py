"""The demand behind a site's records.

The model is run through each day from the recorded levels, with the recorded pump runs. Water that
the meters and levels leave unexplained was demand; with every flow metered this is mass balance.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from mpcd.simulation.build import with_overrides
from mpcd.site.site import Site
from mpcd.studies.replay.pump_runs import PumpRuns
from mpcd_models import mass_balance
from mpcd_models.errors import InputError
from mpcd_models.evaluate import modelled
from mpcd_models.forecast import ndf
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, Profile
from mpcd_models.trajectory import Trajectory

LEAST_OF_MODEL = 0.02
"""The least demand, as a share of the model's. EPANET would take a negative one for a supply."""


def days(edges_s: Ints) -> Iterator[tuple[slice, Ints]]:
    """Each day's steps, and their edges."""
    cuts = np.unique(np.r_[0, np.flatnonzero(edges_s % DAY_S == 0), len(edges_s) - 1])
    return ((slice(a, b), edges_s[a : b + 1]) for a, b in pairwise(cuts.tolist()))


def run_day(
    site: Site, runs: PumpRuns, start: datetime, edges_s: Ints, demand_m3h: Floats
) -> Trajectory:
    """Simulates the recorded pump runs over the steps `edges_s`, from the recorded levels."""
    from_s, until_s = int(edges_s[0]), int(edges_s[-1])
    begin, demand = start + timedelta(seconds=from_s), Profile(edges_s - from_s, demand_m3h)
    problem = with_overrides(site, site.problem(begin, until_s - from_s, demand), has_draws=True)
    problem = replace(problem, initial_m3=runs.at(edges_s[:1], runs.volume_m3)[0])
    try:
        return modelled(problem, runs.schedule(site.plant.links, from_s, until_s))
    except InputError as error:
        day = f"the day from {begin.astimezone(site.calendar.zone):%Y-%m-%dT%H:%M}"
        raise InputError(f"the pump runs of {day} fail in the model: {error}") from None


def _areas(site: Site, start: datetime, edges_s: Ints) -> Floats | float:
    """[step, tank]: the share of its area that is in service, by the overrides."""
    told = site.override_rules(start + timedelta(seconds=int(edges_s[0])), int(np.ptp(edges_s)))
    return shares.mean_over(edges_s - edges_s[0]) if (shares := told.area_shares()) else 1.0


def derived_m3h(
    site: Site,
    runs: PumpRuns,
    start: datetime,
    edges_s: Ints,
    times: pd.DatetimeIndex,
    covered: Bools,
) -> Floats:
    """[step, zone]: the demand that explains the records; NaN where they are not `covered`.

    An EPANET model's heads depend on the demand, so there it is corrected in two passes.
    """
    plant, hours = site.plant, np.diff(edges_s)[:, None] / HOUR_S
    usual_m3h = site.usual_demand_m3h(times) if site.network else hours * np.zeros(len(plant.zones))
    found_m3h = np.full_like(usual_m3h, np.nan)
    for steps, day_s in (day for day in days(edges_s) if covered[day[0]].any()):
        metered_m3 = np.diff(runs.at(day_s, runs.pumped_m3), axis=0)
        risen_m3 = np.diff(runs.at(day_s, runs.volume_m3), axis=0)
        demand_m3h, area = usual_m3h[steps], _areas(site, start, day_s)
        with suppress(InputError):
            for _ in range(2 if site.network else 1):
                run, own_s = run_day(site, runs, start, day_s, demand_m3h), day_s - day_s[0]
                extra_m3 = mass_balance.unexplained_m3(
                    plant, run, own_s, metered_m3, risen_m3, area
                )
                demand_m3h = demand_m3h + extra_m3 / hours[steps]
                if site.network:
                    demand_m3h = np.maximum(demand_m3h, LEAST_OF_MODEL * usual_m3h[steps])
            found_m3h[steps] = demand_m3h
    return np.where(covered[:, None], found_m3h, np.nan)


def fill_gaps(
    site: Site, demand_m3h: Floats, taught: Bools, times: pd.DatetimeIndex, replayed: Bools
) -> int:
    """Fills the NaNs of the `replayed` steps in place, and returns how many steps had one.

    Each gap gets the naive forecast, from the earlier steps that are marked as `taught`.
    """
    lacking, local = np.isnan(demand_m3h) & replayed[:, None], times.tz_convert(site.calendar.zone)
    for z, column in enumerate(demand_m3h.T):
        gaps, usual = np.flatnonzero(lacking[:, z]), pd.Series(column, times)[taught[:, z]]
        for gap in np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1) if len(gaps) else ():
            guess_m3h = (
                site.usual_demand_m3h(local[gap]).mean(axis=0)
                if site.network
                else site.typical_demand_m3h
            )
            column[gap] = ndf(usual, local[gap], site.step_s, guess_m3h[z]).demand_m3h
    return int(lacking.any(axis=1).sum())
