"""Bringing the tanks back to their starting levels, for the quality solver.

That solver mixes each tank in a volume that only flow can change, and to restart it would lose the
water in the pipes. So each tank gets a valve to a reservoir of its own, open for a few seconds.
"""

import numpy as np
from epanet import toolkit as en

from mpcd_models.hydraulics.project import Project
from mpcd_models.profile import Floats

LEVELLING_S = 10
HEAD_M, BORE_M, GRAVITY = 1000.0, 1.0, 9.81
"""Under so much head, the tank's own level does not change the flow."""
NEGLIGIBLE = 1e-4
"""A tank that ends within this share of its band from its start is left as it is."""


class Levelling:
    def __init__(self, project: Project, gained_m3: Floats) -> None:
        self._handle = handle = project.handle
        self._valves: list[tuple[int, int, int, float]] = []
        """The tank, its reservoir, the valve and its loss coefficient."""
        bore = BORE_M * (1000 if project.metres == 1 else 12 / project.metres)
        with project.extended():
            en.settimeparam(handle, en.DURATION, project.problem.duration_s + LEVELLING_S)
            for node, tank, m3 in zip(
                project.tanks.tolist(), project.network.tanks, gained_m3.tolist(), strict=True
            ):
                if abs(m3) < NEGLIGIBLE * tank.band_m3:
                    continue
                reservoir = en.addnode(handle, name := f"~mpcd.q{node}", en.RESERVOIR)
                head = en.getnodevalue(handle, node, en.ELEVATION)
                head += (tank.shape.level_m(tank.max_m3) - np.sign(m3) * HEAD_M) / project.metres
                en.setnodevalue(handle, reservoir, en.ELEVATION, head)
                valve = en.addlink(handle, name, en.TCV, en.getnodeid(handle, node), name)
                en.setlinkvalue(handle, valve, en.DIAMETER, bore)
                en.setlinkvalue(handle, valve, en.INITSTATUS, 0)
                speed_m_s = m3 / LEVELLING_S / (np.pi * BORE_M**2 / 4)
                self._valves.append((node, reservoir, valve, 2 * GRAVITY * HEAD_M / speed_m_s**2))

    def open(self) -> None:
        """Opens the valves until the next run. What comes in has the tank's chlorine, no age."""
        handle = self._handle
        for tank, reservoir, valve, loss in self._valves:
            # A source of 0 would leave the reservoir as it last was.
            held = max(en.getnodevalue(handle, tank, en.QUALITY), 1e-9)
            en.setnodevalue(handle, reservoir, en.SOURCEQUAL, held)
            en.setlinkvalue(handle, valve, en.SETTING, loss)
