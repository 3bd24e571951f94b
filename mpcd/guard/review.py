"""The rules that every setpoint passes. The guard trusts no planner and shares no code with one."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from mpcd.guard.lineup import Choice, Lineup, Objection
from mpcd.guard.run_log import RunLog
from mpcd.guard.shared_limits import Needs, SharedLimits, filled_zone
from mpcd.site.site import Site
from mpcd_models.plant import Station
from mpcd_models.problem import PowerCap
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.schedule import running

LATE_LOOK = 1.2
"""The next reading may take this many samples to come."""
REACH_SHARES, MODEL_REACH = (0.005, 0.1), 0.01
"""Of the band. The least is for a sensor's noise. A model's pumps have no one capacity."""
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
    out_of_hand: Set[str]
    """Links that must not be commanded."""
    in_maintenance: Set[str] = frozenset()
    power_caps: Sequence[PowerCap] = ()
    needs: Needs = field(default_factory=Needs)


def reach_m3(site: Site) -> tuple[Floats, Floats]:
    """By tank: what pumps can put in, and take out, before the next reading."""
    plant = site.plant
    capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
    hours, band_m3 = LATE_LOOK * site.control.sample / HOUR_S, plant.band_m3
    if np.isnan(capacity_m3h).any():
        return MODEL_REACH * band_m3, MODEL_REACH * band_m3
    least_m3, most_m3 = (share * band_m3 for share in REACH_SHARES)
    into, out_of = (
        plant.zone_of_tanks @ (capacity_m3h @ (plant.into_zones == sign)) * hours
        for sign in (1, -1)
    )
    return np.clip(into, least_m3, most_m3), np.clip(out_of, least_m3, most_m3)


class Guard:
    """No rule ever starts a pump that the plan does not want."""

    def __init__(self, site: Site, runs: RunLog) -> None:
        self._plant, self._runs = site.plant, runs
        self._max_starts = site.control.max_starts
        self._valves = site.network.valves if site.network else ()
        self._in_m3, self._out_m3 = reach_m3(site)

    def review(self, wanted: Mapping[str, float], moment: Moment, stagger_s: float) -> Verdict:
        plant, present = self._plant, moment.settings
        wanted = {
            link: wish if math.isfinite(wish := wanted.get(link, math.nan)) else present[link]
            for link in plant.links
        }
        choices = [
            Choice(i, group, running(present), moment.out_of_hand, bars)
            for i, station in enumerate(plant.stations)
            for bars in [dict(self._bars(station, moment))]
            for group in station.groups
        ]
        asked, limits = running(wanted), SharedLimits(plant, moment.power_caps, moment.needs)
        dry = self._dry_zones(moment, limits)
        lineup = Lineup(choices, asked, limits, dry)
        lineup.shed()
        if stagger_s:
            starts_s = (s for pump in plant.pumps for s in self._runs.starts_s(pump, moment.now_s))
            lineup.stagger(moment.now_s, max(starts_s, default=-math.inf) + stagger_s, stagger_s)
        lineup.supply([zone.name for zone in plant.direct_zones])
        lineup.shed()
        on = lineup.on
        objections = {
            pump: lineup.reasons.get(pump) or choice.why(pump, asked)
            for choice in choices
            for pump in choice.free
            if (pump in on) != (pump in asked)
        }
        settings = self._settings(on, wanted, present)
        free = {link: s for link, s in settings.items() if link not in moment.out_of_hand}
        short = zip(plant.direct_zones, limits.short_m3h(on), strict=True)
        return Verdict(free, objections, lineup.exceeded(), [z.name for z, m3h in short if m3h])

    def _dry_zones(self, moment: Moment, limits: SharedLimits) -> dict[int, str]:
        """By station: the zone that it fills, if that is in danger of running dry."""
        plant = self._plant
        fill = (plant.per_tank(moment.volume_m3) - plant.min_m3) / plant.band_m3
        low = fill < LOW_FILLS[int(limits.excess(running(moment.settings)).any())]
        counts = zip(plant.zone_names, low @ plant.zone_of_tanks, strict=True)
        dry = {zone for zone, count in counts if count} | moment.needs.dry_zones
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
        self, station: Station, moment: Moment
    ) -> Iterator[tuple[tuple[str, bool], Objection]]:
        """Why a pump may not be on (True) or may not be off (False)."""
        for pump in station.pumps:
            is_on = moment.settings[pump] > 0
            switched_s = self._runs.switched_s.get(pump, -math.inf)
            starts_s = self._runs.starts_s(pump, moment.now_s)
            if pump in moment.in_maintenance:
                yield (pump, True), Objection("maintenance", "due for maintenance")
            # A start needs twice the room, or the pump would chatter at the limit.
            elif tank := self._tank_objection(station, moment.volume_m3, 1 if is_on else 2):
                yield (pump, True), tank
            elif is_on:
                if moment.now_s < (end_s := switched_s + station.min_run_s):
                    yield (pump, False), Objection("min_run", "in its minimum run time", end_s)
            elif (
                self._max_starts is not None
                and not station.of_valves
                and len(starts_s) >= self._max_starts
            ):
                end_s = starts_s[-self._max_starts] + DAY_S if self._max_starts else math.inf
                yield (pump, True), Objection("starts", "has used its starts for 24 h", end_s)
            elif moment.now_s < (end_s := switched_s + station.min_rest_s):
                yield (pump, True), Objection("min_rest", "resting", end_s)

    def _tank_objection(
        self, station: Station, volume_m3: Mapping[str, float], reaches: int
    ) -> Objection | None:
        """A zone is full or empty when all of its tanks are."""
        plant, volumes = self._plant, self._plant.per_tank(volume_m3)
        full = volumes >= plant.max_m3 - reaches * self._in_m3
        empty = volumes <= plant.min_m3 + reaches * self._out_m3
        # A pump with a bypass has one zone on both sides, and draws from beyond it.
        suction = None if station.draws_from == station.feeds else station.draws_from
        filled = filled_zone(plant, station)
        # A booster whose surplus returns to the tank that it draws from fills nothing.
        filled = station.feeds if filled == station.draws_from else filled
        for zone, word, flags in ((suction, "empty", empty), (filled, "full", full)):
            if zone in plant.zone_names:
                own = plant.zone_of_tanks[:, plant.zone_names.index(zone)] > 0
                if flags[own].all():
                    return Objection(f"{word}_tank", f"{zone} is {word}")
        return None
