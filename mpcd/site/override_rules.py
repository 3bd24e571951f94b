"""Overrides as the holds, rules and demand of one problem."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from mpcd.site.overrides import FULLEST, Override
from mpcd.site.schema import SiteFile
from mpcd_adapters.units import Kind
from mpcd_models.planners.level_control import triggers_m3
from mpcd_models.problem import Hold
from mpcd_models.profile import HOUR_S, Profile, during
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_flow import FlowCap
from mpcd_models.windows import spans_s

LEAST_AREA = 0.1
"""The share of a tank's area that stays in service, however many of its cells are out."""


class Draw(NamedTuple):
    """Extra demand from one zone."""

    zone: int
    from_s: int
    until_s: int
    m3h: float
    steady: bool
    """False where only its volume was given, so that its flow is a mean."""


@dataclass(frozen=True)
class OverrideRules:
    """The overrides that fall within `duration_s` of `start`, with times in seconds from then."""

    file: SiteFile
    overrides: Iterable[Override]
    start: datetime
    duration_s: int

    def _each(self, *kinds: str) -> Iterator[tuple[Override, int, int]]:
        for override in self.overrides:
            if override.kind in kinds and (ends_s := override.seconds(self.start, self.duration_s)):
                yield override, *ends_s

    def _tanks(self, *kinds: str) -> Iterator[tuple[int, Override, int, int]]:
        for override, *ends_s in self._each(*kinds):
            for name in override.subjects(self.file):
                yield self.file.plant.tank_names.index(name), override, ends_s[0], ends_s[1]

    def holds(self) -> Iterator[Hold]:
        """The links that are out or held on. One that is both at once is out."""
        out, on = (
            [
                Hold(link, setting, *ends_s)
                for override, *ends_s in self._each(kind)
                for link in override.subjects(self.file)
            ]
            for kind, setting in (("pump_out", 0.0), ("hold_on", 1.0))
        )
        yield from out
        for hold in on:
            gaps_s = [(gap.from_s, gap.until_s) for gap in out if gap.link == hold.link]
            edges_s = np.unique(np.clip([(0, self.duration_s), *gaps_s], hold.from_s, hold.until_s))
            free = np.ones(len(edges_s) - 1, dtype=bool)
            for ends_s in gaps_s:
                free &= ~during(*ends_s, edges_s)
            yield from (Hold(hold.link, 1.0, *ends_s) for ends_s in spans_s(edges_s, free))

    def rules(self) -> Iterator[Rule]:
        yield from self._tank_limits()
        yield from self.power_caps()
        yield from self.flow_caps()

    def _tank_limits(self) -> Iterator[TankLimit]:
        end = self.start + timedelta(seconds=self.duration_s)
        for k, override, from_s, until_s in self._tanks("min_level", "max_level", "level_by"):
            tank = self.file.plant.tanks[k]
            volume_m3 = override.volume_m3(self.file, tank.name)
            least_m3 = min(volume_m3, tank.min_m3 + FULLEST * tank.band_m3)
            if override.kind == "max_level":
                yield TankLimit(k, from_s, until_s, max_m3=volume_m3)
            elif override.kind == "min_level":
                yield TankLimit(k, from_s, until_s, min_m3=least_m3)
            elif override.ends == override.until <= end:
                yield TankLimit(k, until_s, until_s, min_m3=least_m3)

    def before_cells_go(self) -> Iterator[TankLimit]:
        """A cell takes its water with it, so its tank must first be at today's start level."""
        for k, _, from_s, _ in self._tanks("cell_out"):
            if from_s > 0:
                yield TankLimit(k, from_s, from_s, min_m3=triggers_m3(self.file.plant.tanks[k])[0])

    def power_caps(self) -> Iterator[PowerCap]:
        names = [station.name for station in self.file.plant.stations]
        for override, from_s, until_s in self._each("max_power"):
            stations = tuple(map(names.index, override.subjects(self.file)))
            capped = " + ".join(override.applies_to) or "the site"
            name = f"{capped} in {override.reason or 'a cap'}"
            yield PowerCap(name, stations, from_s, until_s, override.measure[0])

    def flow_caps(self) -> Iterator[FlowCap]:
        names = [source.name for source in self.file.plant.sources]
        for override, from_s, until_s in self._each("max_flow"):
            for name in override.subjects(self.file):
                yield FlowCap(names.index(name), from_s, until_s, override.measure[0])

    def draws(self) -> Iterator[Draw]:
        for k, override, from_s, until_s in self._tanks("extra_demand"):
            (amount, unit), zone = override.measure, int(self.file.plant.zone_of_tanks[k].argmax())
            hours = (override.until - override.begins).total_seconds() / HOUR_S
            steady = unit is Kind.FLOW
            yield Draw(zone, from_s, until_s, amount if steady else amount / hours, steady)

    def with_extra_demand(self, demand_m3h: Profile) -> Profile:
        for draw in self.draws():
            window = Profile.window(draw.from_s, draw.until_s, draw.m3h, 0)
            zones = np.eye(len(self.file.plant.zones))[draw.zone]
            demand_m3h = demand_m3h.plus(Profile(window.edges_s, window.values * zones))
        return demand_m3h

    def area_shares(self) -> Profile | None:
        """By tank: the share of its area that is in service. None while all of it always is."""
        if not (cells := list(self._tanks("cell_out"))):
            return None
        edges_s = np.unique([(0, self.duration_s), *(cell[2:] for cell in cells)])
        shares = np.ones((len(edges_s) - 1, len(self.file.plant.tanks)))
        for k, override, from_s, until_s in cells:
            shares[during(from_s, until_s, edges_s), k] -= override.measure[0]
        return Profile(edges_s, shares.clip(LEAST_AREA))
