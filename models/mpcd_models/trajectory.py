"""What a schedule does to the plant."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import HOUR_S, Bools, Floats, Ints

CUT_OFF_M = -100.0
"""EPANET gives a node that no water can reach a pressure far below this, often by millions."""


@dataclass(frozen=True)
class Service:
    """What only a hydraulic run can tell, by interval."""

    pressure_m: Floats
    """[interval, watched node]"""
    dead_head: Bools
    """[interval, pump]: switched on, but unable to deliver. A booster may idle."""
    speed: Floats
    """[interval, pump]; 0 while it is off."""
    inflow_m3h: Floats
    """[interval, tank], less what spills."""
    lost_m3h: Floats
    """[interval, (demand that is not delivered, water that tanks spill)]"""
    automatic: Floats
    """[interval, automatic link, (status, setting)]"""
    halts_s: tuple[int, ...]
    """When a search run carried on where a true run would have ended."""


@dataclass(frozen=True)
class Trajectory:
    """Flows, power and prices are constant between two edges."""

    edges_s: Ints
    volume_m3: Floats
    """[edge, tank]"""
    running: Bools
    """[interval, pump]"""
    flow_m3h: Floats
    """[interval, station]"""
    power_kw: Floats
    """[interval, station]"""
    source_m3h: Floats
    """[interval, source]"""
    service: Service | None = None
    unserved_m3h: Floats | None = None
    """[interval, tank]: what customers lack while their tank is empty, on tables of states."""

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / HOUR_S

    @property
    def inflow_m3h(self) -> Floats:
        """[interval, tank], net."""
        return np.diff(self.volume_m3, axis=0) / self.hours[:, None]

    @property
    def lost_m3(self) -> Floats:
        """[(withheld, spilt)]"""
        return self.hours @ self.service.lost_m3h if self.service else np.zeros(2)

    @property
    def unserved_m3(self) -> Floats:
        """By tank, as far as `unserved_m3h` tells."""
        if self.unserved_m3h is None:
            return np.zeros(self.volume_m3.shape[1])
        return self.hours @ self.unserved_m3h

    def volume_at(self, seconds: Ints) -> Floats:
        """[second, tank]"""
        return np.column_stack([np.interp(seconds, self.edges_s, v) for v in self.volume_m3.T])
