"""A station's own level control, as its PLC runs it today: a start and a stop level by stage."""

from collections.abc import Mapping, Set

import numpy as np

from mpcd_models.plant import Plant
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Profile, changed_rows
from mpcd_models.windows import HOLIDAY, Moments, minute_edges_s


def stage_levels(problem: Problem) -> Profile | None:
    """Two columns for each stage of each station: its start and its stop. None without stages."""
    if not (stages := [stage for station in problem.plant.stations for stage in station.stages]):
        return None
    edges_s = minute_edges_s(problem.start, problem.duration_s)
    moments = Moments(stages[0].calendar, problem.start, edges_s[:-1], HOLIDAY)
    levels_m3 = np.tile([stage.levels_m3 for stage in stages], (len(edges_s) - 1, 1, 1))
    for i, stage in enumerate(stages):
        for window, own_m3 in reversed(stage.periods):
            levels_m3[moments.within([window]), i] = own_m3
    rows = changed_rows(by_minute := levels_m3.reshape(len(levels_m3), -1))
    return Profile(np.r_[edges_s[rows], edges_s[-1]], by_minute[rows])


class StageSwitches:
    """Each stage is on from its start level to its stop level. A station runs its last stage that
    is on. A station with a pump that is `held` is left out, since its stages may need that pump."""

    def __init__(
        self, plant: Plant, levels: Profile, running: Set[str], held: Mapping[str, float]
    ) -> None:
        self._stages = [(station, stage) for station in plant.stations for stage in station.stages]
        self._tanks = [plant.tank_names.index(station.feeds) for station, _ in self._stages]
        self._levels, self._levels_m3 = levels, levels.values[0].reshape(-1, 2).T
        self._used = np.array([held.keys().isdisjoint(s.pumps) for s, _ in self._stages])
        self.pumps = {
            p for s, _ in self._stages if held.keys().isdisjoint(s.pumps) for p in s.pumps
        }
        self._on: Bools = np.array(
            [len(running & set(s.pumps)) >= len(stage.turns[0].pumps) for s, stage in self._stages]
        )
        self._stops = np.zeros(len(self._stages), int)

    def decide(self, second: int, volume_m3: Floats, starved: Set[str]) -> dict[str, float]:
        """The running pumps' speeds. A station stands while the tank it draws from is `starved`."""
        self._levels_m3 = self._levels.at(second).reshape(-1, 2).T
        switched = self.passed(volume_m3[None])[0]
        self._stops += switched & self._on
        self._on = self._on ^ switched
        states = {}
        for i in np.flatnonzero(self._on & self._used):
            station, stage = self._stages[i]
            if station.draws_from not in starved:
                states[station.name] = stage.turns[self._stops[i] % len(stage.turns)]
        return {pump: speed for state in states.values() for pump, speed in state.settings.items()}

    def passed(self, volume_m3: Floats) -> Bools:
        """[row, stage], from [row, tank]: whether the stage would switch."""
        own_m3, (start_m3, stop_m3) = volume_m3[:, self._tanks], self._levels_m3
        return np.asarray(np.where(self._on, own_m3 > stop_m3, own_m3 < start_m3))
