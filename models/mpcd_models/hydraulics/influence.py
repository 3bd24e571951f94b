"""Which tanks each pump or valve of a model fills, and which it draws down.

The pipes alone do not tell: a bypass joins a pump's two sides, and tanks of one zone fill unevenly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project, hydraulics_of
from mpcd_models.hydraulics.timetable import Timetables
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints

FILL = 0.6
"""The share of its band to which each tank is filled while the flows are measured."""
NOTICEABLE = 0.2
"""An effect on a tank counts if it is this share of the link's greatest effect on any."""
NO_TANK = -1


@dataclass(frozen=True)
class Influence:
    links: tuple[str, ...]
    """The pumps, and then the valves that do not simply go with one."""
    alone_m3h: Floats
    together_m3h: Floats
    """[link, tank]: what it adds to the inflow, with all other pumps off and with all on."""
    power_kw: Floats
    """By link: with all pumps on."""
    main_tank: Ints
    """By link: that of the model's own level controls, or else the one that gains most."""
    outlets: Bools
    """[link, tank]: its main tank, and those that take its water once that is full."""
    must_not_fill: Bools | bool = False
    """By tank: whether it would overflow at its top."""

    @cached_property
    def overflows(self) -> Bools:
        """[link, tank]: those that it could make overflow."""
        return (self.inflow_m3h > 0) & self.must_not_fill

    @cached_property
    def inflow_m3h(self) -> Floats:
        """[link, tank]: the greater of the two effects, or 0 where that is slight."""
        alone, together = self.alone_m3h, self.together_m3h
        m3h = np.where(np.abs(alone) > np.abs(together), alone, together)
        strongest = np.abs(m3h).max(axis=1, keepdims=True)
        # A small tank gets little of any pump's water, and still depends on the best of them.
        needed = m3h > np.maximum(m3h.max(axis=0) / 2, strongest * NOTICEABLE / 5)
        return np.where(needed | (np.abs(m3h) > NOTICEABLE * strongest), m3h, 0)


def influence(problem: Problem) -> Influence:
    """Measures each link's effect on the tanks, at the problem's median demand."""
    grid, plant, network = Timetables(problem), problem.plant, hydraulics_of(problem).network
    t = np.argsort(problem.step_demand_m3.sum(axis=1))[len(problem.step_hours) // 2]
    links, tanks = np.arange(len(grid.decisions)), np.arange(len(plant.tanks))
    with Project(problem, for_search=True) as project:
        automatic, probe = project.automatic_states(), Probe(project)

        def gain_m3h(d: int, pumps_on: bool, full: int = NO_TANK) -> Floats:
            """What link d adds to each tank while the valves are open, and then its power."""
            others = np.where(links < len(plant.pumps), float(pumps_on), 1.0)
            volume_m3 = np.where(tanks == full, np.inf, plant.min_m3 + FILL * plant.band_m3)
            off, on = (
                probe.solve(int(problem.edges_s[t]), settings, volume_m3, automatic)
                for settings in grid.link_settings(np.where(links == d, [[0], [1]], others), None)
            )
            if not (on and off):
                return np.zeros(len(tanks) + 1)
            return np.append(on.inflow_m3h - off.inflow_m3h, on.power_kw[d : d + 1].sum())

        effects = np.array([[gain_m3h(d, on) for d in links.tolist()] for on in (False, True)])
        effects_m3h, power_kw = effects[..., :-1], effects[1, :, -1]
        most_m3h = effects_m3h.max(axis=0)
        least_m3h = np.maximum(NOTICEABLE * np.abs(effects_m3h).max(axis=(0, 2)), 1e-3)
        main_tank = np.where(most_m3h.max(axis=1) > least_m3h, most_m3h.argmax(axis=1), NO_TANK)
        for name in network.level_controls.keys() & grid.decisions:
            main_tank[grid.decisions.index(name)] = network.level_controls[name][0]
        spill_m3h = np.array([gain_m3h(d, False, k)[:-1] for d, k in enumerate(main_tank.tolist())])
    outlets = (spill_m3h > least_m3h[:, None] / 2) | (tanks == main_tank[:, None])
    must_not_fill = np.isin(plant.tank_names, list(hydraulics_of(problem).must_not_fill))
    alone_m3h, together_m3h = effects_m3h
    return Influence(
        grid.decisions, alone_m3h, together_m3h, power_kw, main_tank, outlets, must_not_fill
    )
