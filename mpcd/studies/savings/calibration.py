"""The pumps' flow and power as they were measured in a period, and how surely they are known."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
import pandas as pd

from mpcd.control.metering.power_fit import recorded_ratios
from mpcd.studies.replay.ratios import (
    FITTED_ERROR,
    LEAST_ERROR,
    ByState,
    Calibration,
    Ratio,
    Ratios,
)
from mpcd.studies.savings.logged import FIRST_WEEKS, Logged, Samples
from mpcd.studies.savings.meter_steps import metered_states
from mpcd_adapters.journal import Journal
from mpcd_models import mass_balance
from mpcd_models.plant import Station
from mpcd_models.profile import DAY_S

FEWEST_SAMPLES = 10
STRAY = 0.25
"""A sample that is so far from its state's median is of some fault."""


def calibrated(logged: Logged, journal: Journal, first: datetime) -> Calibration:
    """The measured ratios of flow and power to the site's. The journal begins at `first`."""
    site, stations = logged.site, logged.site.plant.stations

    def fitted(kind: str, key: str, before: dict[str, float]) -> dict[str, Ratios]:
        found = {station.name: Ratios() for station in stations}
        records = journal.read([kind], logged.start, logged.end)
        for name in found:
            values = [record.fields[key] for record in records if record.name == name]
            if values := values or ([before[name]] if name in before else []):
                found[name].usual = Ratio(float(np.median(values)), FITTED_ERROR)
        return found

    flow = fitted("pump_fit", "strength", {})
    power = fitted("power_fit", "ratio", recorded_ratios(site, journal))
    if site.network:
        return Calibration(flow, power)
    # mpcd may never run the states that level control prefers, but the PLC did at first.
    first_weeks = Logged(site, first, min(first + FIRST_WEEKS, logged.start))
    before = _measured(first_weeks) if first < logged.start else ({}, {})
    for found, now, then in zip((flow, power), _measured(logged), before, strict=True):
        for name, by_pumps in now.items():
            by_pumps = _drifted(then.get(name, {}), by_pumps) | by_pumps
            means = [ratio.mean for ratio in by_pumps.values()]
            spread = max(float(np.std(means)), FITTED_ERROR)
            found[name] = Ratios(Ratio(float(np.mean(means)), spread), by_pumps)
    return Calibration(flow, power)


def _measured(logged: Logged) -> tuple[dict[str, ByState], dict[str, ByState]]:
    """Flow and power, of the stations that have any state measured."""
    flow, power = dict[str, ByState](), dict[str, ByState]()
    for name, pumps, mean, error in metered_states(logged):
        power.setdefault(name, {})[pumps] = Ratio(mean, max(error, LEAST_ERROR))
    for i, station in enumerate(logged.site.plant.stations):
        for n, (found, read) in enumerate([(flow, logged.flow_m3h), (power, logged.power_kw)]):
            samples = logged.steady(read(station.name), station.pumps)
            if by_pumps := dict(_by_state(logged, station, samples, i, n)):
                found[station.name] = by_pumps
    return flow, power


def _drifted(then: ByState, now: ByState) -> ByState:
    """Earlier ratios, moved as those of the states that ran in both periods have."""
    drifts = [now[pumps].mean / then[pumps].mean for pumps in now.keys() & then.keys()]
    drift, error = float(np.median(drifts or 1)), FITTED_ERROR / (2 if drifts else 1)
    return {pumps: Ratio(r.mean * drift, max(r.error, error)) for pumps, r in then.items()}


def _by_state(
    logged: Logged, station: Station, samples: Samples, column: int, quantity: int
) -> Iterator[tuple[frozenset[str], Ratio]]:
    """Each state's ratio. Its error is the scatter by day, as the baseline meets other days."""
    plant = logged.site.plant
    if not len(samples.seconds):
        return
    settings = logged.settings.at(samples.seconds)[:, : len(plant.pumps)]
    modelled = mass_balance.duties(plant, settings)[quantity][:, column]
    on = settings[:, [plant.pumps.index(pump) for pump in station.pumps]] > 0
    states, which = np.unique(on, axis=0, return_inverse=True)
    for k, state in enumerate(states):
        if (rows := (which.ravel() == k) & (modelled > 0)).sum() < FEWEST_SAMPLES:
            continue
        ratios = pd.Series(samples.values[rows] / modelled[rows], samples.seconds[rows] // DAY_S)
        if not 0.5 < (middle := ratios.median()) < 2:
            continue
        ratios = ratios[(ratios / middle - 1).abs() < STRAY]
        daily = ratios.groupby(level=0).mean()
        error = max(float(daily.std()), LEAST_ERROR) if len(daily) > 2 else FITTED_ERROR
        if len(ratios):
            yield (
                frozenset(np.array(station.pumps)[state].tolist()),
                Ratio(float(ratios.mean()), error),
            )
