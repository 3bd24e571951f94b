"""Hours of supply: for how long each tank could serve those who depend on it, with no inflow."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints, Profile

LONGEST_DAYS = 30
"""Demand is carried on for so long past its end, so no tank is said to last longer than that."""


@dataclass(frozen=True, eq=False)
class Storage:
    empty_m3: Floats
    """By tank: the volume at which it gives no more water."""
    served: Floats
    """[zone, tank]: the share of a zone's demand that a tank bears, directly or by onward pumps."""

    @classmethod
    def of(cls, plant: Plant, empty_m3: Floats, station_m3h: Floats) -> "Storage":
        """A zone's stations share its demand as `station_m3h` do, and its tanks by their sizes."""
        brought = (plant.into_zones > 0).T * station_m3h
        passed = brought @ (plant.into_zones < 0) / brought.sum(axis=1, keepdims=True).clip(1e-9)
        through = same = np.eye(len(plant.zones))
        for _ in plant.zones:
            # Water that is let down and pumped up again must not count twice.
            through = np.minimum(same + through @ passed, 1)
        sizes_m3 = plant.zone_of_tanks.T * (plant.max_m3 - empty_m3)
        own = sizes_m3 / sizes_m3.sum(axis=1, keepdims=True)
        return cls(empty_m3, through @ own)

    def needed_m3(self, demand_m3h: Profile, seconds: Ints, lasting_s: Floats) -> Floats:
        """[second, tank]: what each tank must hold then, to last for its own `lasting_s`."""
        edges_s, drawn_m3 = self._drawn(demand_m3h, days=int(lasting_s.max() // DAY_S) + 1)
        columns = [
            np.interp(seconds + own_s, edges_s, m3) - np.interp(seconds, edges_s, m3)
            for own_s, m3 in zip(lasting_s, drawn_m3.T, strict=True)
        ]
        return np.asarray(self.empty_m3 + np.transpose(columns))

    def hours(self, demand_m3h: Profile, seconds: Ints, volume_m3: Floats) -> Floats:
        """[second, tank]: until it would be empty, from `volume_m3` in the same shape."""
        edges_s, drawn_m3 = self._drawn(demand_m3h, LONGEST_DAYS)
        held_m3 = (volume_m3 - self.empty_m3).clip(0)
        empty_s = [
            np.interp(np.interp(seconds, edges_s, m3) + own_m3, m3, edges_s)
            for own_m3, m3 in zip(held_m3.T, drawn_m3.T, strict=True)
        ]
        lasting_s = (np.transpose(empty_s) - seconds[:, None]).clip(0, LONGEST_DAYS * DAY_S)
        return np.where(held_m3 > 0, lasting_s / HOUR_S, 0.0)

    def _drawn(self, demand_m3h: Profile, days: int) -> tuple[Ints, Floats]:
        """Edges, and [edge, tank] what has been drawn by then. Demand repeats its last day."""
        edges_s = demand_m3h.edges_s
        last_s = np.unique(edges_s.clip(edges_s[-1] - DAY_S))
        repeats = -(-days * DAY_S // int(last_s[-1] - last_s[0]))
        lengths_s = np.r_[np.diff(edges_s), np.tile(np.diff(last_s), repeats)]
        m3h = np.vstack([demand_m3h.values, np.tile(demand_m3h.at(last_s[:-1]), (repeats, 1))])
        drawn_m3 = ((m3h @ self.served).clip(0) * lengths_s[:, None] / HOUR_S).cumsum(axis=0)
        return np.r_[edges_s[0], lengths_s].cumsum(), np.vstack([0 * drawn_m3[:1], drawn_m3])
