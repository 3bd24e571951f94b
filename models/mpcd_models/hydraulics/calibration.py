"""What each combination of pumps does in each step, measured in EPANET and remembered."""

from dataclasses import dataclass, field

import numpy as np

from mpcd_models.hydraulics.gauges import Gauges
from mpcd_models.hydraulics.probe import Probe, Snapshot
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated, Timetables
from mpcd_models.profile import Floats
from mpcd_models.trajectory import Trajectory

DRIFT = 0.05
"""A step is measured again once a tank has moved by this share of its band."""
NUDGE = 0.04
"""Share of a band over which the effect of a level is measured. Between tanks that stand at the
same head the true slope is infinite, so a smaller one misleads."""
LEVELS_KEPT = 4
STRAIN = 0.6
"""A start that takes EPANET this share of its allowed trials may make it halt."""


@dataclass(frozen=True)
class Slopes:
    """Change per m3 in each tank, which is the last axis."""

    inflow_m3h: Floats
    power_kw: Floats
    water_rate: Floats
    """In one row."""
    headroom: Floats
    readings: Floats


@dataclass
class _Measurements:
    volume_m3: Floats
    automatic: Floats
    snapshots: dict[bytes, Snapshot | None] = field(default_factory=dict)
    slopes: dict[bytes, Slopes] = field(default_factory=dict)

    def serves_for(self, other: "_Measurements", band_m3: Floats) -> bool:
        return bool(
            (np.abs(self.volume_m3 - other.volume_m3) <= DRIFT * band_m3).all()
            and (self.automatic == other.automatic).all()
        )


class Calibration:
    def __init__(self, grid: Timetables, gauges: Gauges, probe: Probe) -> None:
        self.grid, self.gauges, self.probe = grid, gauges, probe
        self.awkward: set[int] = set()
        """Decisions that are best left off, since EPANET may halt when they start."""
        self.hurried = False
        """While set, no further effect of levels is measured, and it counts as none."""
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

    def blame(self, trial: Simulated) -> None:
        """Where EPANET failed to balance a run, find the pumps whose start it cannot cope with."""
        grid, run = self.grid, trial.run
        assert run.service
        for second in run.service.halts_s:
            j = int(np.searchsorted(run.edges_s, second))
            slot = int(np.searchsorted(grid.slots_s, second))
            if not slot or grid.slots_s[slot] != second:
                continue
            before, after = trial.timetable[slot - 1 : slot + 1]
            for d in set(np.flatnonzero(after > before).tolist()) - self.awkward:
                grid.check_time()
                # Twice, since the strain is that of getting from one solution to the next.
                for decided in (before, np.where(np.arange(len(after)) == d, after, before)):
                    settings = grid.link_settings(decided, second)
                    seen = self.probe.solve(
                        second, settings, run.volume_m3[j], run.service.automatic[j]
                    )
                if seen is None or seen.strain > STRAIN:
                    self.awkward.add(d)

    def _step(self, t: int) -> _Measurements:
        return self._known[t][0]

    def volume_m3(self, t: int) -> Floats:
        return self._step(t).volume_m3

    def automatic(self, t: int) -> Floats:
        return self._step(t).automatic

    def _key(self, t: int, decided: Floats, full: tuple[int, ...], held: bool = True) -> bytes:
        """What was measured under one cycle's holds must not be taken for another's."""
        if held and self.grid.problem.holds:
            settings = self.grid.link_settings(decided, int(self._middles_s[t]))
            return b"held" + settings.tobytes() + repr(full).encode()
        return decided.tobytes() + repr(full).encode()

    def _solve(
        self, t: int, decided: Floats, volume_m3: Floats, held: bool = True
    ) -> Snapshot | None:
        self.grid.check_time()
        second = int(self._middles_s[t])
        settings = self.grid.link_settings(decided, second if held else None)
        return self.probe.solve(second, settings, volume_m3, self.automatic(t))

    def snapshot(
        self, t: int, decided: Floats, full: tuple[int, ...] = (), held: bool = True
    ) -> Snapshot | None:
        """All tanks can take water, except those listed as full. Holds apply if `held`."""
        step, key = self._step(t), self._key(t, decided, full, held)
        if key not in step.snapshots:
            volume_m3 = step.volume_m3.copy()
            volume_m3[list(full)] = np.inf
            step.snapshots[key] = self._solve(t, decided, volume_m3, held)
        return step.snapshots[key]

    def slopes(self, t: int, decided: Floats, full: tuple[int, ...] = ()) -> Slopes:
        step, key = self._step(t), self._key(t, decided, full)
        if key not in step.slopes and self.hurried:
            return self._measure_slopes(t, decided, tuple(range(len(self.band_m3))))
        if key not in step.slopes:
            step.slopes[key] = self._measure_slopes(t, decided, full)
        return step.slopes[key]

    def rough_slopes(self, t: int, decided: Floats) -> Slopes:
        """Those of any combination that is known for the step will do."""
        return next(iter(self._step(t).slopes.values()), None) or self.slopes(t, decided)

    def _measure_slopes(self, t: int, decided: Floats, full: tuple[int, ...]) -> Slopes:
        level_m3 = self.volume_m3(t).copy()
        level_m3[list(full)] = np.inf
        plant, gauges, tanks = self.grid.problem.plant, self.gauges, len(level_m3)
        limits = len(hydraulics_of(self.grid.problem).min_pressure_m) + len(plant.sources)
        rows = tanks, len(plant.pumps), 1, limits, len(gauges.quantities)
        slopes = [np.zeros((n, tanks), np.float32) for n in rows]

        def figures(s: Snapshot) -> tuple[Floats, ...]:
            water_rate = gauges.water_rate(s)[..., None]
            return s.inflow_m3h, s.power_kw, water_rate, gauges.headroom(s), gauges.readings(s)

        free = np.setdiff1d(np.arange(tanks), full)
        if free.size and (base := self.snapshot(t, decided, full)):
            nudge_m3 = NUDGE * self.band_m3
            nudge_m3[level_m3 + nudge_m3 >= self.top_m3] *= -1
            second = self._middles_s[t]
            solved, moved = self.probe.solve_each(
                np.full(free.size, second),
                np.tile(self.grid.link_settings(decided, int(second)), (free.size, 1)),
                level_m3 + np.diag(nudge_m3)[free],
                self.automatic(t),
                self.grid.check_time,
            )
            for own, after, before in zip(slopes, figures(moved), figures(base), strict=True):
                own[:, free[solved]] = (after - before).T / nudge_m3[free[solved]]
        return Slopes(*slopes)
