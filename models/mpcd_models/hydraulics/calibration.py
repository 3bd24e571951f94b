"""What each combination of pumps does in each step, measured in EPANET and remembered."""

from dataclasses import dataclass, field

import numpy as np

from mpcd_models.hydraulics.gauges import Gauges
from mpcd_models.hydraulics.probe import Probe, Snapshot
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Timetables
from mpcd_models.profile import Floats
from mpcd_models.trajectory import Trajectory

DRIFT = 0.05
"""A step is measured again once a tank has moved by this share of its band."""
NUDGE = 0.04
"""Share of a band over which the effect of a level is measured. Between tanks that stand at the
same head the true slope is infinite, so a smaller one misleads."""
LEVELS_KEPT = 4
"""Each step remembers its measurements at this many sets of levels."""


@dataclass(frozen=True)
class Slopes:
    """Change per m3 in each tank, which is the last axis."""

    inflow_m3h: Floats
    power_kw: Floats
    water_rate: Floats
    """Has one row."""
    headroom: Floats
    readings: Floats


@dataclass
class _Measurements:
    volume_m3: Floats
    automatic: Floats
    snapshots: dict[object, Snapshot | None] = field(default_factory=dict)
    slopes: Slopes | None = None

    def serves_for(self, other: "_Measurements", band_m3: Floats) -> bool:
        return bool(
            (np.abs(self.volume_m3 - other.volume_m3) <= DRIFT * band_m3).all()
            and (self.automatic == other.automatic).all()
        )


class Calibration:
    def __init__(self, grid: Timetables, gauges: Gauges, probe: Probe) -> None:
        self.grid, self.gauges, self.probe = grid, gauges, probe
        self.hurried = False
        """While this is set, slopes that are not yet known are taken as 0, to save time."""
        problem = grid.problem
        self.band_m3 = problem.plant.band_m3
        self.top_m3 = np.array([tank.max_m3 for tank in hydraulics_of(problem).network.tanks])
        self._middles_s = (problem.edges_s[:-1] + problem.edges_s[1:]) // 2
        self._known: list[list[_Measurements]] = [[] for _ in self._middles_s]
        """By step: a few sets of levels at which it was measured, the one in use first."""

    def follow(self, run: Trajectory) -> None:
        """From now on, measure around the levels of this run."""
        assert run.service
        problem = self.grid.problem
        volumes_m3 = np.maximum(run.volume_at(self._middles_s), problem.plant.min_m3)
        automatic = run.service.automatic[
            np.searchsorted(run.edges_s, self._middles_s, "right") - 1
        ]
        for t, known in enumerate(self._known):
            step = _Measurements(volumes_m3[t], automatic[t])
            step = next((old for old in known if old.serves_for(step, self.band_m3)), step)
            known[:] = [step, *(old for old in known if old is not step)][:LEVELS_KEPT]

    def snapshot(self, t: int, decided: Floats, full: tuple[int, ...] = ()) -> Snapshot | None:
        """Step `t` under these decisions. All tanks can take water, except those in `full`."""
        step, key, second = self._known[t][0], (decided.tobytes(), full), int(self._middles_s[t])
        if key not in step.snapshots:
            self.grid.check_time()
            volume_m3, settings = step.volume_m3.copy(), self.grid.link_settings(decided, second)
            volume_m3[list(full)] = np.inf
            step.snapshots[key] = self.probe.solve(second, settings, volume_m3, step.automatic)
        return step.snapshots[key]

    def slopes(self, t: int, decided: Floats) -> Slopes:
        """The effect of levels in step `t`. It is measured once, under the first `decided`."""
        step = self._known[t][0]
        if not step.slopes and not self.hurried:
            step.slopes = self._measure_slopes(t, decided)
        return step.slopes or self._measure_slopes(t, decided)

    def _measure_slopes(self, t: int, decided: Floats) -> Slopes:
        level_m3 = self._known[t][0].volume_m3
        plant, gauges, tanks = self.grid.problem.plant, self.gauges, len(level_m3)
        limits = len(hydraulics_of(self.grid.problem).min_pressure_m) + len(plant.sources)
        rows = tanks, len(plant.pumps), 1, limits, len(gauges.quantities)
        slopes = [np.zeros((n, tanks), np.float32) for n in rows]

        def figures(s: Snapshot) -> tuple[Floats, ...]:
            water_rate = gauges.water_rate(s)[..., None]
            return s.inflow_m3h, s.power_kw, water_rate, gauges.headroom(s), gauges.readings(s)

        if not self.hurried and (base := self.snapshot(t, decided)):
            nudge_m3 = NUDGE * self.band_m3
            nudge_m3[level_m3 + nudge_m3 >= self.top_m3] *= -1
            second = self._middles_s[t]
            solved, moved = self.probe.solve_each(
                np.full(tanks, second),
                np.tile(self.grid.link_settings(decided, int(second)), (tanks, 1)),
                level_m3 + np.diag(nudge_m3),
                self._known[t][0].automatic,
                self.grid.check_time,
            )
            for own, after, before in zip(slopes, figures(moved), figures(base), strict=True):
                own[:, solved] = (after - before).T / nudge_m3[solved]
        return Slopes(*slopes)
