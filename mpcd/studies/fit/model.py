"""Fits the pump houses of an EPANET model, and compares the model with the records."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from epanet import toolkit as en

from mpcd.site.site import Site
from mpcd.studies.fit.meters import Meters
from mpcd.studies.fit.states import Deviation, FittedStation, fit_states, label
from mpcd.studies.history.telemetry import Telemetry
from mpcd_models.fitting import LEAST_ROWS, SteadyPeriod
from mpcd_models.forecast import WEEK_S
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.pumps import Installed, pump_houses
from mpcd_models.plant import LEVEL_TOLERANCE_M
from mpcd_models.profile import Floats, Ints

SOLVES_PER_STATE = 100


@dataclass(frozen=True)
class _Solved:
    """The model's solutions at a sample of the rows in which one combination of pumps ran."""

    rows: Ints
    flow_m3h: Floats
    power_kw: Floats
    efficiency: Floats
    """These three are [row, pump of the house]."""


class _Model:
    """Solves single rows at the recorded levels and settings. All else is as the model begins."""

    def __init__(self, project: Project, records: Telemetry) -> None:
        network, handle = project.network, project.handle
        self._network, self._probe = network, Probe(project)
        times = records.settings.index
        self._seconds = np.asarray((times - times[0]).total_seconds(), dtype=int) % WEEK_S
        start = [en.getlinkvalue(handle, link, en.INITSTATUS) for link in project.links]
        settings = records.settings.reindex(columns=list(network.scheduled))
        for valve in (valve for valve in network.valves if valve.follows):
            runs = settings[valve.follows].dropna() > 0
            opened = (runs == valve.open_with_pump).astype(float)
            settings[valve.name] = settings[valve.name].fillna(opened)
        self._settings = np.where(settings.isna(), np.minimum(start, 1), settings)
        volume_m3 = records.volume_m3.reindex(columns=[tank.name for tank in network.tanks])
        self._volume_m3 = np.where(volume_m3.isna(), network.initial_m3, volume_m3)
        full_m3 = [tank.raised(tank.max_m3, -LEVEL_TOLERANCE_M) for tank in network.tanks]
        self._volume_m3[self._volume_m3 >= full_m3] = np.inf
        states = product(project.automatic, (en.STATUS, en.SETTING))
        self._automatic = np.reshape([en.getlinkvalue(handle, *each) for each in states], (-1, 2))

    def solve(self, combination: SteadyPeriod, pumps: tuple[str, ...]) -> _Solved | None:
        rng, count = np.random.default_rng(0), min(len(combination.rows), SOLVES_PER_STATE)
        solved = {}
        for row in np.sort(rng.choice(combination.rows, count, replace=False)).tolist():
            moment = int(self._seconds[row]), self._settings[row], self._volume_m3[row]
            if snapshot := self._probe.solve(*moment, self._automatic):
                solved[row] = snapshot.flow_m3h, snapshot.power_kw, snapshot.efficiency
        if not solved:
            return None
        columns = [self._network.scheduled.index(pump) for pump in pumps]
        figures = np.array(list(solved.values()))[:, :, columns]
        return _Solved(np.array(list(solved)), *figures.transpose(1, 0, 2))


def fit_model(site: Site, records: Telemetry) -> list[FittedStation]:
    assert site.network
    start = records.settings.index[0].floor("h").to_pydatetime()
    problem = site.problem(start, WEEK_S, site.model_demand(start, WEEK_S))
    with Project(problem, keeps_going=True) as project:
        model = _Model(project, records)
        return [_fit_house(house, model, records) for house in pump_houses(site.network)]


def _fit_house(house: list[Installed], model: _Model, records: Telemetry) -> FittedStation:
    pumps = tuple(pump.name for pump in house)
    meters = Meters(records, "", pumps, {p.name: (p.suction_m, p.delivery_m) for p in house})
    combinations = [each for each in meters.combinations if each.pumps and not each.is_rare]
    solved = {s.pumps: found for s in combinations if (found := model.solve(s, pumps))}

    def efficiency(combination: SteadyPeriod) -> float | None:
        at = solved.get(combination.pumps)
        if not at or not at.power_kw.any():
            return None
        return float(np.average(at.efficiency, weights=at.power_kw))

    fitted = FittedStation(", ".join(pumps), pumps)
    fit_states(meters, efficiency, fitted)
    for state in fitted.states:
        if at := solved.get(state.pumps):
            state.expected_flow_m3h = float(at.flow_m3h.sum(axis=1).mean())
            state.expected_power_kw = float(at.power_kw.sum(axis=1).mean())
        if not at or not state.expected_flow_m3h:
            fitted.notes.append(f"The model finds no flow for {label(state.pumps)}.")
    for i, pump in enumerate(house):
        if running := [each.rows for each in combinations if pump.name in each.pumps]:
            rows = np.concatenate(running)
            fitted.compared += _compared(pump, i, meters, rows, list(solved.values()))
    return fitted


def _compared(
    pump: Installed, i: int, meters: Meters, rows: Ints, solved: list[_Solved]
) -> list[Deviation]:
    """One pump's deviations: from its curve, which blames the pump, and from the whole model, which
    may blame the mains too."""
    flow_m3h = meters.by_pump(meters.records.flow_m3h)[:, i]
    power_kw = meters.by_pump(meters.records.power_kw)[:, i]
    on_curve_m3h = pump.flow_m3h(meters.lifts_m[rows, i], meters.speeds[rows, i])
    pairs = [("flow", "its curve at the recorded head", flow_m3h[rows], on_curve_m3h)]
    if solved:
        at = np.concatenate([s.rows for s in solved])
        model_m3h = np.concatenate([s.flow_m3h[:, i] for s in solved])
        model_kw = np.concatenate([s.power_kw[:, i] for s in solved])
        pairs.append(("flow", "the model", flow_m3h[at], model_m3h))
        pairs.append(("power", "the model", power_kw[at], model_kw))
    found = []
    for quantity, against, recorded, expected in pairs:
        if (both := (recorded > 0) & (expected > 0)).sum() >= LEAST_ROWS:
            percent = 100 * (float(np.median(recorded[both] / expected[both])) - 1)
            found.append(Deviation((pump.name,), quantity, percent, against))
    return found
