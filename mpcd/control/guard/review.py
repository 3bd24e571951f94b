"""The rules that every setpoint passes. The guard trusts no planner and shares no code with one."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from mpcd.control.guard.lineup import GroupOptions, Lineup, Objection
from mpcd.control.guard.reach import reach_m3
from mpcd.control.guard.refill import Refill
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import Needs, SharedLimits, filled_zone
from mpcd.site.site import Site
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.plant import Station
from mpcd_models.profile import DAY_S
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.schedule import running

LOW_FILLS = 0.25, 0.35
"""Of the band. For a tank below the first a ceiling gives way, until it is above the second."""


@dataclass(frozen=True)
class Verdict:
    settings: dict[str, float]
    """For each link that may be commanded."""
    objections: dict[str, Objection]
    """For each pump that is not to do as the plan says."""
    exceeded: dict[str, str]
    """Each power cap or source that these settings exceed, and why."""
    unsupplied: list[str]
    """Zones without storage that these settings leave short."""


@dataclass(frozen=True)
class Moment:
    """The plant as it is when a write is due."""

    now_s: float
    settings: Mapping[str, float]
    volume_m3: Mapping[str, float]
    unavailable: Set[str]
    """Links that must not be commanded."""
    in_maintenance: Set[str] = frozenset()
    power_caps: Sequence[PowerCap] = ()
    needs: Needs = field(default_factory=Needs)
    estimate: Estimate | None = None
    """Without it, the volumes count as exact and no tank is refilled."""

    def bounds_m3(self, tank: str) -> tuple[float, float]:
        if not self.estimate:
            return self.volume_m3[tank], self.volume_m3[tank]
        return self.estimate.tanks[tank].low_m3, self.estimate.tanks[tank].high_m3


class Guard:
    """Only `Refill` ever starts a pump that the plan does not want."""

    def __init__(self, site: Site, runs: RunLog) -> None:
        self._plant, self._runs = site.plant, runs
        self._max_starts = site.rules.max_starts_by_pump(site.plant)
        self._valves = site.network.valves if site.network else ()
        self._in_m3, self._out_m3 = (m3.tolist() for m3 in reach_m3(site))
        self.refill = Refill(site, runs)

    def review(self, wanted: Mapping[str, float], moment: Moment, stagger_s: float) -> Verdict:
        plant, present = self._plant, moment.settings
        wanted = {
            link: wish if math.isfinite(wish := wanted.get(link, math.nan)) else present[link]
            for link in plant.links
        }
        planned = running(wanted)
        choices, asked, refilled = self._refilled(planned, moment)
        wanted |= {pump: present[pump] or 1.0 for pump in asked - planned}
        limits = SharedLimits(plant, moment.power_caps, moment.needs)
        lineup = Lineup(choices, asked, limits, self._dry_zones(moment, limits))
        lineup.shed()
        if stagger_s:
            starts_s = (s for pump in plant.pumps for s in self._runs.starts_s(pump, moment.now_s))
            lineup.stagger(moment.now_s, max(starts_s, default=-math.inf) + stagger_s, stagger_s)
        lineup.supply([zone.name for zone in plant.direct_zones])
        lineup.shed()
        on, objections = lineup.on, {}
        for choice in choices:
            for pump in choice.free & (on ^ asked):
                objections[pump] = lineup.reasons.get(pump) or choice.why(pump, asked)
            for pump in choice.free & (on ^ planned) - objections.keys():
                objections[pump] = Objection("low_tank", f"{refilled[pump]} is near its minimum")
        settings = self._settings(on, wanted, present)
        free = {link: s for link, s in settings.items() if link not in moment.unavailable}
        short = zip(plant.direct_zones, limits.short_m3h(on), strict=True)
        return Verdict(free, objections, lineup.exceeded(), [z.name for z, m3h in short if m3h])

    def _refilled(
        self, planned: frozenset[str], moment: Moment
    ) -> tuple[list[GroupOptions], frozenset[str], dict[str, str]]:
        """The open states, the pumps to ask for, and the tank for which any was changed."""
        choices = self._choices(moment, set())
        if not moment.estimate:
            return choices, planned, {}
        self.refill.watch(
            moment.estimate, frozenset().union(*(c.nearest(planned) for c in choices))
        )
        if not (zones := self.refill.zones):
            return choices, planned, {}
        choices = self._choices(moment, zones)
        return choices, *self.refill.pumps(choices, planned, moment.estimate, moment.now_s)

    def _choices(self, moment: Moment, low_zones: Set[int]) -> list[GroupOptions]:
        """The pumps that feed a low zone have no limit on starts."""
        choices, on = [], running(moment.settings)
        for i, station in enumerate(self._plant.stations):
            needed = any(self._plant.into_zones[i, z] > 0 for z in low_zones)
            bars = dict(self._bars(station, moment, {} if needed else self._max_starts))
            choices += [
                GroupOptions(i, group, on, moment.unavailable, bars) for group in station.groups
            ]
        return choices

    def _dry_zones(self, moment: Moment, limits: SharedLimits) -> dict[int, str]:
        """By station: the zone that it fills, if that is in danger of running dry."""
        plant = self._plant
        fill = (plant.per_tank(moment.volume_m3) - plant.min_m3) / plant.band_m3
        low = fill < LOW_FILLS[int(limits.excess(running(moment.settings)).any())]
        counts = zip(plant.zone_names, low @ plant.zone_of_tanks, strict=True)
        dry = {zone for zone, count in counts if count} | moment.needs.dry_zones
        dry |= {plant.zone_names[z] for z in self.refill.zones}
        zones = (filled_zone(plant, station) for station in plant.stations)
        return {i: zone for i, zone in enumerate(zones) if zone in dry}

    def _settings(
        self, on: Set[str], wanted: Mapping[str, float], present: Mapping[str, float]
    ) -> dict[str, float]:
        settings = {}
        for station in self._plant.stations:
            for pump in station.pumps:
                speed = wanted[pump] if wanted[pump] > 0 else present[pump]
                settings[pump] = min(max(speed, station.min_speed), 1.0) if pump in on else 0.0
        for valve in self._valves:
            follows = (valve.follows in on) == valve.open_with_pump
            settings[valve.name] = float(follows if valve.follows else wanted[valve.name] > 0)
        return settings

    def _bars(
        self, station: Station, moment: Moment, max_starts: Mapping[str, int]
    ) -> Iterator[tuple[tuple[str, bool], Objection]]:
        """Why a pump may not be on (True) or may not be off (False)."""
        for pump in station.pumps:
            is_on = moment.settings[pump] > 0
            switched_s = self._runs.switched_s.get(pump, -math.inf)
            starts_s = self._runs.starts_s(pump, moment.now_s)
            if pump in moment.in_maintenance:
                yield (pump, True), Objection("maintenance", "due for maintenance")
            # A start needs twice the room, or the pump would chatter at the limit.
            elif tank := self._tank_objection(station, moment, 1 if is_on else 2):
                yield (pump, True), tank
            elif is_on:
                if moment.now_s < (end_s := switched_s + station.min_run_s):
                    yield (pump, False), Objection("min_run", "in its minimum run time", end_s)
            elif (most := max_starts.get(pump)) is not None and len(starts_s) >= most:
                end_s = starts_s[-most] + DAY_S if most else math.inf
                yield (pump, True), Objection("starts", "has used its starts for 24 h", end_s)
            elif moment.now_s < (end_s := switched_s + station.min_rest_s):
                yield (pump, True), Objection("min_rest", "resting", end_s)

    def _tank_objection(self, station: Station, moment: Moment, reaches: int) -> Objection | None:
        """A zone is full or empty when all of its tanks are."""
        plant = self._plant

        def is_at(word: str, name: str) -> bool:
            k, (low_m3, high_m3) = plant.tank_names.index(name), moment.bounds_m3(name)
            if word == "full":
                return bool(high_m3 >= plant.tanks[k].max_m3 - reaches * self._in_m3[k])
            return bool(low_m3 <= plant.tanks[k].min_m3 + reaches * self._out_m3[k])

        # A pump with a bypass has one zone on both sides, and draws from beyond it.
        suction = None if station.draws_from == station.feeds else station.draws_from
        filled = filled_zone(plant, station)
        # A booster whose surplus returns to the tank that it draws from fills nothing.
        filled = station.feeds if filled == station.draws_from else filled
        tanks = {zone.name: zone.tanks for zone in plant.zones}
        for zone, word in ((suction, "empty"), (filled, "full")):
            if zone in tanks and all(is_at(word, name) for name in tanks[zone]):
                return Objection(f"{word}_tank", f"{zone} is {word}")
        return None
