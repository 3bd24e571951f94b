"""Level control as a PLC does it, blind to price: the baseline that savings are measured from."""

from collections.abc import Mapping, Sequence, Set
from itertools import accumulate

import numpy as np

from mpcd_models.plant import Plant, State, Station, Tank
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile, changed_rows
from mpcd_models.schedule import Schedule
from mpcd_models.stages import StageSwitches, stage_levels

SCAN_S = 60
LOOK_AHEAD = 240
"""How many scans' volumes are worked out at once."""
DEFAULT_TRIGGERS = (0.6, 0.95)
LAST_ASSIST = 0.2
SUCTION_STOP, SUCTION_RESUME = 0.1, 0.25
"""Shares of the band: where pumps stop drawing on a tank, and resume. Triggers are shares too."""


class LevelControl:
    """Each tank has a duty stage and assist stages, which start one by one as it falls.

    Stages add one pump each, the most efficient first, so that the baseline is a fair one.
    Stations stop before they empty the tank that they draw from, and keep to source limits.
    Pumps that are `held` stay at their settings, and the stages are made of the others.
    With `own_levels`, from `stage_levels`, stations that have stages of their own follow those.
    """

    def __init__(
        self,
        plant: Plant,
        running: Set[str] = frozenset(),
        held: Mapping[str, float] | None = None,
        own_levels: Profile | None = None,
    ) -> None:
        self._own = own_levels and StageSwitches(plant, own_levels, running, held or {})
        held = {**dict.fromkeys(self._own.pumps if self._own else (), 0.0), **(held or {})}
        self._plant = plant
        self._held_on = frozenset(pump for pump in plant.pumps if held.get(pump))
        self._least = {s.name: s.state_of(self._held_on) for s in plant.stations}
        self._stages = [_stages(plant, tank.name, held) for tank in plant.tanks]
        self._boosts = [_stages(plant, zone.name, held) for zone in plant.direct_zones]
        running = running - held.keys()
        self._active = [
            min(len(stages), len(running & _feeding_pumps(plant, tank.name)))
            for tank, stages in zip(plant.tanks, self._stages, strict=True)
        ]
        self._starved: set[str] = set()
        self._last: tuple[object, frozenset[str]] = None, frozenset()

    def decide(
        self, second: int, volume_m3: Floats, direct_m3h: Floats | Sequence[float] = ()
    ) -> dict[str, float]:
        """The speeds of the pumps that are to run now, with those that are held on.

        Zones without storage, which draw `direct_m3h`, get as many stages as meet their need.
        """
        for k, (tank, m3) in enumerate(zip(self._plant.tanks, map(float, volume_m3), strict=True)):
            fill = (m3 - tank.min_m3) / tank.band_m3
            while fill < _steady_fills(tank, self._active[k], len(self._stages[k]))[0]:
                self._active[k] += 1
            while fill > _steady_fills(tank, self._active[k], len(self._stages[k]))[1]:
                self._active[k] -= 1
            if fill < SUCTION_STOP:
                self._starved.add(tank.name)
            elif fill > SUCTION_RESUME:
                self._starved.discard(tank.name)
        # Most scans change nothing.
        asked = tuple(self._active), frozenset(self._starved), tuple(direct_m3h)
        if asked != self._last[0]:
            self._last = asked, self._staged(direct_m3h)
        own = self._own.decide(second, volume_m3, self._starved) if self._own else {}
        return dict.fromkeys(self._last[1], 1.0) | own

    def steady_scans(self, volume_m3: Floats) -> int:
        """For how many of these scans, a row each, no tank passes a level that changes anything."""
        plant, stages = self._plant, map(len, self._stages)
        low, high = np.transpose(list(map(_steady_fills, plant.tanks, self._active, stages)))
        fills = (volume_m3 - plant.min_m3) / plant.band_m3
        starved = [name in self._starved for name in plant.tank_names]
        suction = np.where(starved, fills > SUCTION_RESUME, fills < SUCTION_STOP)
        passed = ((fills < low) | (fills > high) | suction).any(axis=1)
        passed |= self._own.passed(volume_m3).any(axis=1) if self._own else False
        return int(passed.argmax()) if passed.any() else len(passed)

    def _staged(self, direct_m3h: Floats | Sequence[float]) -> frozenset[str]:
        spare_m3h = {source.name: source.max_flow_m3h for source in self._plant.sources}
        chosen = dict(self._least)
        for station in self._plant.stations:
            if station.draws_from in spare_m3h:
                spare_m3h[station.draws_from] -= chosen[station.name].flow_m3h
        for stages, active in zip(self._stages, self._active, strict=True):
            for station, state in stages:
                source = station.draws_from or ""
                extra_m3h = state.flow_m3h - chosen[station.name].flow_m3h
                fits = extra_m3h <= spare_m3h.get(source, np.inf)
                if active and fits and source not in self._starved:
                    spare_m3h[source] = spare_m3h.get(source, np.inf) - extra_m3h
                    chosen[station.name] = state
                    active -= 1
        # One zone may draw from another, whose need is known only after that.
        for z in list(range(len(direct_m3h))) * len(direct_m3h):
            for station, state in self._boosts[z]:
                flow_m3h = [chosen[s.name].flow_m3h for s in self._plant.stations]
                short = flow_m3h @ self._plant.into_direct[:, z] < direct_m3h[z]
                if short and state.flow_m3h > chosen[station.name].flow_m3h:
                    chosen[station.name] = state
        return self._held_on.union(*(state.pumps for state in chosen.values()))


def triggers_m3(tank: Tank) -> tuple[float, float]:
    """The volumes at which a tank's duty pump starts and stops."""
    start_m3, stop_m3 = (tank.min_m3 + fill * tank.band_m3 for fill in DEFAULT_TRIGGERS)
    return tank.triggers_m3 or (start_m3, stop_m3)


def _steady_fills(tank: Tank, active: int, count: int) -> tuple[float, float]:
    """The fill below which one more of the `count` stages starts, and that above which one
    stops."""
    start, stop = ((volume - tank.min_m3) / tank.band_m3 for volume in triggers_m3(tank))
    spacing = (start - min(LAST_ASSIST, start / 2)) / max(count - 1, 1)
    return (
        start - active * spacing if active < count else -np.inf,
        stop - (active - 1) * spacing if active else np.inf,
    )


def _feeding(plant: Plant, zone: str) -> list[Station]:
    """The stations that pump into a zone, directly or through a zone without storage."""
    places = [zone, *(direct.name for direct in plant.direct_zones if direct.tank == zone)]
    return [s for s in plant.stations if s.feeds in places and s.draws_from not in places]


def _feeding_pumps(plant: Plant, zone: str) -> set[str]:
    return {pump for station in _feeding(plant, zone) for pump in station.pumps}


def _stages(plant: Plant, zone: str, held: Mapping[str, float]) -> list[tuple[Station, State]]:
    stages = []
    for station in _feeding(plant, zone):
        steps = ladder(station, held)
        # Water let down from above has been pumped further, so it comes last.
        kwh_per_m3 = [np.inf if station.of_valves else _kwh_per_m3(state) for state in steps]
        # A station's stages keep their own order, even where a later one is the more efficient.
        ranks = accumulate(kwh_per_m3, max)
        stages += [(rank, station, state) for rank, state in zip(ranks, steps, strict=True)]
    return [(station, state) for _, station, state in sorted(stages, key=lambda stage: stage[0])]


def ladder(station: Station, held: Mapping[str, float]) -> list[State]:
    """The station's most efficient state at full speed for each number of running pumps."""
    steps: list[State] = []
    below = frozenset(pump for pump in station.pumps if held.get(pump))
    offers = [[s for s in g.at(held).states_with(held) if s.pumps - below] for g in station.groups]
    for states in sorted(filter(None, offers), key=lambda own: min(map(_kwh_per_m3, own))):
        for count in sorted({len(state.pumps) for state in states}):
            best = min((s for s in states if len(s.pumps) == count), key=_kwh_per_m3)
            steps.append(station.state_of(below | best.pumps))
        below |= steps[-1].pumps
    return steps


def _kwh_per_m3(state: State) -> float:
    return state.power_kw / state.flow_m3h


def plan(problem: Problem, deadline: Deadline | None = None) -> Plan:
    """Level control as a plan for mpcd. It leaves out learnt stages, which may keep no limit."""
    return Plan(_schedule(problem, None), "level")


def as_today(problem: Problem) -> Schedule:
    return _schedule(problem, stage_levels(problem))


def _schedule(problem: Problem, own_levels: Profile | None) -> Schedule:
    scans_s = np.r_[np.arange(0, problem.duration_s, SCAN_S), problem.duration_s]
    if problem.hydraulics:
        return _own_controls(problem, scans_s)
    return _scanned(problem, scans_s, own_levels)


def _own_controls(problem: Problem, edges_s: Ints) -> Schedule:
    """An EPANET model brings its own level control."""
    from mpcd_models.hydraulics.run import run_own_controls  # other sites need no EPANET

    own = run_own_controls(problem)[0]
    return Schedule.from_steps(own.links, edges_s, own.settings.at(edges_s[:-1] + SCAN_S / 2))


def _scanned(problem: Problem, edges_s: Ints, own_levels: Profile | None) -> Schedule:
    plant = problem.plant
    holds, running = problem.held_by_minute(), problem.past.running if problem.past else frozenset()
    demand_m3h = problem.demand_m3h.mean_over(edges_s)
    volume_m3 = problem.initial_m3
    switches: dict[int, dict[str, float]] = {}
    station_of = {pump: i for i, station in enumerate(plant.stations) for pump in station.pumps}
    flow_m3h, inflow_m3h = np.zeros(len(plant.stations)), np.zeros(len(plant.tanks))
    direct_m3h, lengths_s, scan = problem.direct_m3h(edges_s), np.diff(edges_s)[:, None], 0
    news_s = [*holds, *(own_levels.changes_s if own_levels else ()), edges_s[-1]]
    due, speeds = (
        np.union1d(changed_rows(direct_m3h), edges_s.searchsorted(news_s)),
        dict[str, float](),
    )
    while scan < len(lengths_s):
        if (second := int(edges_s[scan])) in holds:
            held = holds[second]
            control = LevelControl(plant, running, held, own_levels)
        wanted = control.decide(second, volume_m3, direct_m3h[scan])
        if wanted != speeds or second in holds:
            changed = (
                plant.pumps if second in holds else [p for p, _ in wanted.items() ^ speeds.items()]
            )
            speeds, running = wanted, frozenset(wanted)
            switches[second] = {pump: speeds.get(pump, 0.0) for pump in changed} | held
            for i in {station_of[pump] for pump in changed}:
                flow_m3h[i] = plant.stations[i].state_of(running, speeds).flow_m3h
            inflow_m3h = flow_m3h @ plant.into_zones
        # Skip to the next scan at which a level, a hold or a zone without storage has news.
        ahead = slice(scan, min(scan + LOOK_AHEAD, due[due.searchsorted(scan, "right")]))
        rises_m3 = (inflow_m3h - demand_m3h[ahead]) * lengths_s[ahead] / HOUR_S
        rises_m3 /= problem.area_at(edges_s[ahead])
        volumes_m3 = np.vstack([volume_m3, rises_m3]).cumsum(axis=0)
        skipped = 1 + control.steady_scans(volumes_m3[1:-1])
        scan, volume_m3 = scan + skipped, volumes_m3[skipped]
    return Schedule.from_switches(plant.pumps, switches, problem.duration_s)
