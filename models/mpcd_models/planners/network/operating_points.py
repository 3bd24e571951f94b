"""What each state of each zone's feeders does, measured in EPANET at a few operating points.

The points outlast a cycle. Each step of a plan takes the nearest, and only a step that is far from
all of them has a new one measured. A plant repeats itself, so that is soon rare.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.gauges import Gauges
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated, Timetables
from mpcd_models.planners.linear.horizon import SOON_S
from mpcd_models.planners.linear.plant import AMPLE_HEADROOM
from mpcd_models.planners.network.feeders import Feeders
from mpcd_models.profile import Floats, Ints

NUDGE = 0.1
"""The change of level over which its effect is measured, as a share of the band."""
FAR, FAR_STRENGTH = 0.25, 0.1
"""Shares by which an operating point may differ from a step that it serves: in its demands and
levels, and in its pumps' strengths."""
LEAST_EFFICIENCY = 0.5
"""A pump below this share of its best efficiency counts as harmed."""
MOST_POINTS = 200
"""Beyond so many operating points, those that have gone unused the longest are forgotten."""


class Columns:
    """Where each figure stands in a row of responses."""

    def __init__(self, tanks: int, pumps: int) -> None:
        self.inflow_m3h, self.power_kw = slice(tanks), slice(tanks, tanks + pumps)
        self.water_rate, self.headroom, self.harmed_pumps = range(tanks + pumps, tanks + pumps + 3)
        self.readings = slice(tanks + pumps + 3, None)
        """Of the gauges."""


class Response(NamedTuple):
    """What one zone's feeders do. The last axis of each array has the `Columns`."""

    usual: Floats
    """[state]"""
    per_m3: Floats
    """[state, own tank]"""
    when_full: Floats
    """[state, own tank]: the change as its inlet shuts."""


@dataclass(frozen=True)
class OperatingPoint:
    place: Floats
    """Demands, levels, pumps and their strengths, scaled so that a distance of 1 is far."""
    volume_m3: Floats
    strength: Floats
    responses: list[Response]


class OperatingPoints:
    def __init__(
        self, grid: Timetables, gauges: Gauges, feeders: list[Feeders], known: list[OperatingPoint]
    ) -> None:
        """New points are added to `known`, which outlasts this object."""
        self._grid, self._gauges, self.feeders, self._known = grid, gauges, feeders, known
        problem, plant = grid.problem, grid.problem.plant
        hydraulics = hydraulics_of(problem)
        self.columns = Columns(len(plant.tanks), len(plant.pumps))
        self.top_m3 = np.array([tank.max_m3 for tank in hydraulics.network.tanks])
        self._strength = np.array([hydraulics.pump_strength.get(p, 1.0) for p in plant.pumps])
        self._middles_s = (problem.edges_s[:-1] + problem.edges_s[1:]) // 2
        usual_m3h = [sum(base for base, _ in own) for own in hydraulics.network.zone_loads]
        demand_m3h = problem.step_demand_m3 / problem.step_hours[:, None]
        self._demand = demand_m3h / np.maximum(usual_m3h, 1e-6)

    def for_steps(
        self, base: Simulated, probe: Callable[[], Probe], may_measure: Callable[[], bool]
    ) -> list[OperatingPoint]:
        """The nearest point to each step of a run. The furthest steps get new points first."""
        grid, plant, known = self._grid, self._grid.problem.plant, self._known
        volume_m3 = base.run.volume_at(self._middles_s)
        volume_m3 = volume_m3.clip(plant.min_m3, self.top_m3 - plant.band_m3 / 100)
        decided = base.timetable[np.searchsorted(grid.slots_s, self._middles_s, "right") - 1]
        parts = (
            (self._demand, FAR),
            (volume_m3 / plant.band_m3, FAR),
            (np.hstack([f.counts[f.states_in(decided)] for f in self.feeders]), 1.0),
            (np.tile(self._strength, (len(decided), 1)), FAR_STRENGTH),
        )
        places = np.hstack([part / far / np.sqrt(part.shape[1]) for part, far in parts])
        # Steps that will be run as they are planned have to be nearer.
        urgency = 1 + SOON_S / (self._middles_s * grid.problem.effort.stop_early + SOON_S / 2)
        apart = np.reshape(
            [np.linalg.norm(places - p.place, axis=1) for p in known], (-1, len(places))
        )
        while not known or ((urgency * apart.min(axis=0)).max() > 1 and may_measure()):
            t = int((urgency * apart.min(axis=0, initial=1e6)).argmax())
            assert base.run.service
            j = np.searchsorted(base.run.edges_s, self._middles_s[t], "right") - 1
            state = t, volume_m3[t], decided[t], base.run.service.automatic[j]
            responses = [self._measured(probe(), feeders, *state) for feeders in self.feeders]
            known.append(OperatingPoint(places[t], volume_m3[t], self._strength, responses))
            apart = np.vstack([apart, np.linalg.norm(places - places[t], axis=1)])
        nearest = apart.argmin(axis=0).tolist()
        chosen = [known[i] for i in nearest]
        by_last_use = sorted(range(len(known)), key=lambda i: i in nearest)
        known[:] = [known[i] for i in by_last_use[-MOST_POINTS:]]
        return chosen

    def responses(self, points: list[OperatingPoint], f: int) -> Response:
        """Those of feeders `f`, [point, ...], rescaled to the pumps' present strengths."""
        feeders = self.feeders[f]
        usual, per_m3, when_full = map(
            np.array, zip(*(p.responses[f] for p in points), strict=True)
        )
        pumps = [d for d in feeders.decisions if d < len(self._strength)]
        running = feeders.settings[:, np.isin(feeders.decisions, pumps)] > 0
        gains = np.array([self._strength[pumps] / p.strength[pumps] - 1 for p in points])
        gain = (gains @ running.T / running.sum(axis=1).clip(1))[..., None]
        pumping = np.r_[: self.columns.headroom, self.columns.readings.start : usual.shape[-1]]
        usual[..., pumping] += gain * (usual - usual[:, :1])[..., pumping]
        return Response(usual, per_m3, when_full)

    def _measured(
        self,
        probe: Probe,
        feeders: Feeders,
        t: int,
        volume_m3: Floats,
        decided: Floats,
        automatic: Floats,
    ) -> Response:
        band_m3 = self._grid.problem.plant.band_m3
        rows = np.tile(decided, (len(feeders.settings), 1))
        rows[:, feeders.decisions] = feeders.settings

        def solved(states: Ints, k: int | None = None, m3: float = 0.0) -> Floats:
            """With so much more in tank k."""
            volumes_m3 = np.tile(volume_m3, (len(states), 1))
            volumes_m3[:, k or 0] += m3
            return self._solved(probe, t, rows[states], volumes_m3, automatic)

        usual = solved(every := np.arange(len(rows)))
        per_m3, when_full = np.zeros((2, len(rows), len(feeders.tanks), usual.shape[1]))
        for i, k in enumerate(feeders.tanks):
            nudge_m3 = NUDGE * band_m3[k]
            nudge_m3 *= 1 if volume_m3[k] + nudge_m3 < self.top_m3[k] - band_m3[k] / 100 else -1
            per_m3[:, i] = (solved(every, k, nudge_m3) - usual) / nudge_m3
            if (filling := np.flatnonzero(usual[:, k] > 0)).size:
                when_full[filling, i] = solved(filling, k, np.inf) - usual[filling]
        per_m3[..., self.columns.harmed_pumps] = 0
        # A state that EPANET cannot solve is never to be chosen.
        unsolved = np.isnan(usual).any(axis=1)
        usual[unsolved] = usual[~unsolved].mean(axis=0) if not unsolved.all() else 0
        usual[unsolved, self.columns.harmed_pumps] = len(decided)
        return Response(usual, np.nan_to_num(per_m3), np.nan_to_num(when_full))

    def _solved(
        self, probe: Probe, t: int, decided: Floats, volume_m3: Floats, automatic: Floats
    ) -> Floats:
        """A row of responses for each row of decisions; NaN where there is no solution."""
        grid, gauges = self._grid, self._gauges
        seconds = np.full(len(decided), self._middles_s[t])
        settings = grid.link_settings(decided, None)
        solved, seen = probe.solve_each(seconds, settings, volume_m3, automatic, grid.check_time)
        poor = (seen.power_kw > 0) & (
            seen.efficiency < LEAST_EFFICIENCY * seen.efficiency.max(axis=0, initial=0)
        )
        rows = np.full((len(decided), self.columns.readings.start + len(gauges.quantities)), np.nan)
        rows[solved] = np.column_stack(
            [
                seen.inflow_m3h,
                seen.power_kw,
                gauges.water_rate(seen),
                gauges.headroom(seen).min(axis=1, initial=AMPLE_HEADROOM),
                (seen.dead_head | poor).sum(axis=1),
                gauges.readings(seen),
            ]
        )
        return rows
