"""A model's pumps as they are installed: their curves, their heights and their neighbours."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from epanet import toolkit as en

from mpcd_models.fitting import KW_PER_M3H_M
from mpcd_models.hydraulics import toolkit
from mpcd_models.hydraulics.network import Network
from mpcd_models.hydraulics.toolkit import Handle
from mpcd_models.profile import Floats

MANIFOLD_LINKS = 6
"""Pumps between the same zones stand in one house if so few links join their outlets."""
_KW_PER_HP = 0.7457


@dataclass(frozen=True)
class Installed:
    name: str
    suction_m: float
    delivery_m: float
    """The elevations of its two nodes."""
    curve: Floats | None
    """[(m3/h, m), point]; None for a pump of constant power."""
    water_kw: float

    def flow_m3h(self, lift_m: Floats, speed: Floats) -> Floats:
        """By EPANET's reading of the curve, and the affinity laws. NaN where there is none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            flow_m3h = speed * self._at_full_speed(lift_m / speed**2)
        return np.where(np.isfinite(flow_m3h) & (flow_m3h > 0), flow_m3h, np.nan)

    def _at_full_speed(self, lift_m: Floats) -> Floats:
        if self.curve is None:
            return self.water_kw / (KW_PER_M3H_M * lift_m)
        flows, heads = self.curve
        if len(flows) == 1:
            flows, heads = flows * [0, 1, 2], heads * [4 / 3, 1, 0]
        if len(flows) == 3 and flows[0] == 0:
            drops = heads[0] - heads
            power = np.log(drops[2] / drops[1]) / np.log(flows[2] / flows[1])
            return np.asarray(flows[1] * ((heads[0] - lift_m) / drops[1]) ** (1 / power))
        return np.asarray(np.interp(lift_m, heads[::-1], flows[::-1], np.nan, np.nan))


class _House(NamedTuple):
    zones: tuple[str, str]
    manifold: set[int]
    pumps: list[Installed]


def pump_houses(network: Network) -> list[list[Installed]]:
    """The pumps, in groups that work in parallel."""
    with toolkit.opened(network.inp, network.encoding) as handle:
        neighbours = toolkit.neighbours(handle, {network.links[p.name] for p in network.pumps})
        houses: list[_House] = []
        for pump in network.pumps:
            link, zones = network.links[pump.name], (pump.draws_from, pump.feeds)
            outlet = en.getlinknodes(handle, link)[1]
            house = next((h for h in houses if h.zones == zones and outlet in h.manifold), None)
            if not house:
                houses.append(house := _House(zones, set(), []))
            near = {outlet}
            for _ in range(MANIFOLD_LINKS):
                near = near.union(*(neighbours[node] for node in near))
            house.manifold.update(near)
            house.pumps.append(_installed(handle, link, pump.name))
    return [house.pumps for house in houses]


def _installed(handle: Handle, link: int, name: str) -> Installed:
    metres, m3h = toolkit.metres_per_unit(handle), toolkit.m3h_per_flow_unit(handle)
    suction_m, delivery_m = (
        en.getnodevalue(handle, node, en.ELEVATION) * metres
        for node in en.getlinknodes(handle, link)
    )
    index = en.getlinkvalue(handle, link, en.PUMP_HCURVE)
    curve = toolkit.curve(handle, index) * [[m3h], [metres]] if index else None
    water_kw = en.getlinkvalue(handle, link, en.PUMP_POWER) * (1 if metres == 1 else _KW_PER_HP)
    return Installed(name, suction_m, delivery_m, curve, water_kw)
