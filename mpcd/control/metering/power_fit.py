"""Each station's measured power as a share of the model's."""

from collections.abc import Iterator
from datetime import datetime

from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record

RATIOS = 0.6, 1.5
"""A ratio outside these means that the tag or the status is wrong, and not the site's figure."""
FIRST_WEIGHT, MOST_WEIGHT = 2.0, 50.0
"""The weight of the mean so far. A quarter of an hour on a station's own tag has a weight of 1."""
RESOLUTION = 0.005


def measured_stations(site: Site) -> set[str]:
    """The stations that have a power tag of their own, or are on a meter that has one."""
    if not (tags := site.file.opcua):
        return set()
    own = {s.name for s in site.plant.stations if {s.name, *s.pumps} & tags.power.keys()}
    return own.union(*(site.file.all_meters[name].stations for name in tags.meters))


def recorded_ratios(site: Site, journal: Journal) -> dict[str, float]:
    measured = measured_stations(site)
    return {r.name: r.fields["ratio"] for r in journal.latest("power_fit") if r.name in measured}


class PowerFit:
    """A running mean of each station's ratio, which gradually forgets."""

    def __init__(self, ratios: dict[str, float]) -> None:
        self.ratios = ratios
        """The means as last recorded, so that plans do not change with every sample."""
        self._means: dict[str, tuple[float, float]] = {}

    def learn(self, station: str, ratio: float, weight: float, now: datetime) -> Iterator[Record]:
        if not RATIOS[0] <= ratio <= RATIOS[1]:
            return
        mean, before = self._means.get(station, (self.ratios.get(station, 1.0), FIRST_WEIGHT))
        mean += (ratio - mean) * weight / (before + weight)
        self._means[station] = mean, min(before + weight, MOST_WEIGHT)
        if abs(mean - self.ratios.get(station, 0)) >= RESOLUTION:
            self.ratios[station] = round(mean, 3)
            yield Record(now, "power_fit", station, {"ratio": self.ratios[station]})
