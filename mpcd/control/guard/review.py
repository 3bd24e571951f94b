"""The rules that every setpoint passes. The guard trusts no planner and shares no code with one."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass

from mpcd.control.guard.lineup import GroupOptions, Lineup, Objection
from mpcd.control.guard.moment import Moment
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import SharedLimits, filled_zone
from mpcd.control.guard.tanks import TankRules
from mpcd.site.level_setpoints import SetpointLimits
from mpcd.site.site import Site
from mpcd_models.plant import Plant, Station
from mpcd_models.profile import DAY_S
from mpcd_models.rules.rate_changes import NEW_SPEED
from mpcd_models.schedule import running

LOW_FILLS = 0.25, 0.35
"""Ceilings give way to a tank whose fill is below the first, until it is above the second."""


@dataclass(frozen=True)
class Verdict:
    settings: dict[str, float]
    """The setting of each link that may be commanded."""
    objections: dict[str, Objection]
    """The reason for each pump that is not to do as the plan says."""
    exceeded: dict[str, str]
    """Each power cap or source that these settings exceed, and why."""
    unsupplied: list[str]
    """Zones without storage that these settings leave short."""


class Guard:
    """Only a tank that is being refilled ever starts a pump that the plan does not want."""

    def __init__(self, site: Site, runs: RunLog) -> None:
        self._plant, self._runs, self._tanks = site.plant, runs, TankRules(site, runs)
        self._max_starts = site.rules.max_starts_by_pump(site.plant)
        self._valves = site.network.valves if site.network else ()
        self._boosters = site.effects.boosters
        self.setpoint_limits: Mapping[str, SetpointLimits] = site.file.setpoint_limits

    def review(self, wanted: Mapping[str, float], moment: Moment, stagger_s: float) -> Verdict:
        """The settings nearest to `wanted` that the rules allow, with starts `stagger_s` apart."""
        plant, present = self._plant, moment.settings
        wanted = {
            link: wish if math.isfinite(wish := wanted.get(link, math.nan)) else present[link]
            for link in plant.links
        }
        steady = dict(self._too_soon(wanted, moment))
        wanted |= {pump: present[pump] for pump in steady}
        planned = running(wanted)
        choices = self._watched_choices(planned, moment, wanted)
        plant = plant.at(self._tanks.speeds)
        caps = moment.power_caps, moment.peak_caps, moment.flow_caps
        limits = SharedLimits(plant, moment.needs, *caps)
        limits.keep_to_paid(moment.paid_caps, planned)
        asked, refilled = planned, dict[str, str]()
        if outlook := moment.outlook:
            asked, refilled = self._tanks.refilled(choices, planned, outlook, moment.now_s, limits)
        wanted |= {pump: present[pump] or math.inf for pump in asked - planned}
        needed = self._tanks.refilling.keys() | self._boosters
        limited = [i for i, station in enumerate(plant.stations) if station.change_limits]
        lineup = Lineup(choices, asked, limits, self._dry_zones(moment, limits), needed, limited)
        lineup.shed()
        if stagger_s:
            starts_s = (s for pump in plant.pumps for s in self._runs.starts_s(pump, moment.now_s))
            free_at_s = max([self._runs.called_s, *starts_s]) + stagger_s
            lineup.stagger(moment.now_s, free_at_s, stagger_s)
        lineup.supply([zone.name for zone in plant.direct_zones])
        lineup.shed()
        on, objections = lineup.on, steady
        for choice in choices:
            for pump in choice.free & (on ^ asked):
                objections[pump] = lineup.reasons.get(pump) or choice.why(pump, asked)
            for pump in choice.free & (on ^ planned) - objections.keys():
                objections[pump] = Objection("low_tank", f"{refilled[pump]} is near its minimum")
        for valve, tank in self._tanks.valves().items():
            if not wanted[valve] and valve not in moment.in_maintenance:
                wanted[valve] = 1.0
                objections[valve] = Objection("low_tank", f"{tank} is near its minimum")
        wanted |= {valve: 0.0 for valve in plant.valves if valve in moment.in_maintenance}
        settings = self._settings(plant, on, wanted, present)
        free = {link: s for link, s in settings.items() if link not in moment.unavailable}
        short = zip(plant.direct_zones, limits.short_m3h(on), strict=True)
        return Verdict(free, objections, lineup.exceeded(), [z.name for z, m3h in short if m3h])

    def _too_soon(
        self, wanted: Mapping[str, float], moment: Moment
    ) -> Iterator[tuple[str, Objection]]:
        """The pumps that stay as they are, since their station may not change its rate yet.

        The rules for tanks, caps and maintenance come after this, and so outrank it.
        """
        for station in (station for station in self._plant.stations if station.change_limits):
            if (end_s := self._runs.may_change_s(station, moment.now_s)) > moment.now_s:
                for pump in station.pumps:
                    if abs(wanted[pump] - moment.settings[pump]) > NEW_SPEED:
                        yield pump, Objection("rate_changes", "has changed its rate lately", end_s)

    def _speeds(self, wanted: Mapping[str, float], moment: Moment) -> dict[str, float]:
        """The speeds of pumps with drives. Those that refill a tank run at full speed."""
        if not self._plant.has_drives:
            return {}
        present, stations = moment.settings, self._plant.stations
        speeds = {pump: wanted[pump] or present[pump] for pump in self._plant.pumps}
        speeds |= {pump: 1.0 for i in self._tanks.refilling for pump in stations[i].pumps}
        return speeds | {pump: present[pump] for pump in moment.unavailable}

    def _watched_choices(
        self, planned: frozenset[str], moment: Moment, wanted: Mapping[str, float]
    ) -> list[GroupOptions]:
        """The open states, once it is known which tanks are to be refilled."""
        self._tanks.speeds = self._speeds(wanted, moment)
        choices = self._choices(moment, planned, set())
        if not moment.outlook:
            return choices
        self._tanks.watch(moment.outlook, frozenset().union(*(c.nearest(planned) for c in choices)))
        self._tanks.speeds = self._speeds(wanted, moment)
        needed = self._tanks.refilling
        return self._choices(moment, planned, needed.keys()) if needed else choices

    def _choices(
        self, moment: Moment, planned: frozenset[str], needed: Set[int]
    ) -> list[GroupOptions]:
        """The stations that are `needed` for a low tank have no limit on starts."""
        choices, on = [], running(moment.settings)
        for i, station in enumerate(self._plant.stations):
            by_tanks = self._tanks.objections(i, moment, planned)
            max_starts = {} if i in needed else self._max_starts
            bars = dict(self._bars(station, moment, by_tanks, max_starts))
            groups = station.at(self._tanks.speeds).groups
            choices += [GroupOptions(i, group, on, moment.unavailable, bars) for group in groups]
        return choices

    def _dry_zones(self, moment: Moment, limits: SharedLimits) -> dict[int, str]:
        """By station: the zone that it fills, if that is in danger of running dry."""
        if not limits.ceilings:
            return {}
        plant = self._plant
        fill = (plant.per_tank(moment.volume_m3) - plant.min_m3) / plant.band_m3
        low = fill < LOW_FILLS[int(limits.excess(running(moment.settings)).any())]
        counts = zip(plant.zone_names, low @ plant.zone_of_tanks, strict=True)
        dry = {zone for zone, count in counts if count} | moment.needs.dry_zones
        zones = (filled_zone(plant, station) for station in plant.stations)
        return self._tanks.refilling | {i: zone for i, zone in enumerate(zones) if zone in dry}

    def _settings(
        self, plant: Plant, on: Set[str], wanted: Mapping[str, float], present: Mapping[str, float]
    ) -> dict[str, float]:
        settings = {}
        for station in plant.stations:
            for pump in station.pumps:
                speed = wanted[pump] if wanted[pump] > 0 else present[pump]
                full = station.full_speed
                speed = min(max(speed, station.min_speed * full), full)
                settings[pump] = speed if pump in on else 0.0
            settings |= station.state_of(on).speeds
        for valve in self._valves:
            follows = (valve.follows in on) == valve.open_with_pump
            settings[valve.name] = float(follows if valve.follows else wanted[valve.name] > 0)
        return settings

    def _bars(
        self,
        station: Station,
        moment: Moment,
        by_tanks: Sequence[Objection | None],
        max_starts: Mapping[str, int],
    ) -> Iterator[tuple[tuple[str, bool], Objection]]:
        """Why a pump may not be on (True) or may not be off (False)."""
        for pump in station.pumps:
            is_on = moment.settings[pump] > 0
            switched_s = self._runs.switched_s.get(pump, -math.inf)
            starts_s = self._runs.starts_s(pump, moment.now_s)
            if pump in moment.in_maintenance:
                yield (pump, True), Objection("maintenance", "out of service")
            elif tank := by_tanks[is_on]:
                yield (pump, True), tank
            elif beyond := self._beyond_setpoints(pump, is_on, moment):
                yield (pump, not is_on), beyond
            elif is_on:
                if moment.now_s < (end_s := switched_s + station.min_run_s):
                    yield (pump, False), Objection("min_run", "in its minimum run time", end_s)
            elif (most := max_starts.get(pump)) is not None and len(starts_s) >= most:
                end_s = starts_s[-most] + DAY_S if most else math.inf
                yield (pump, True), Objection("starts", "has used its starts for 24 h", end_s)
            elif moment.now_s < (end_s := switched_s + station.min_rest_s):
                yield (pump, True), Objection("min_rest", "resting", end_s)

    def _beyond_setpoints(self, pump: str, is_on: bool, moment: Moment) -> Objection | None:
        """The objection to a switch that no level setpoint within its limits could bring about."""
        if limits := self.setpoint_limits.get(pump):
            volume_m3 = moment.volume_m3[limits.tank]
            if is_on and not limits.can_stop(volume_m3):
                return Objection("level_limits", f"{limits.tank} is below its lowest stop level")
            if not is_on and not limits.can_start(volume_m3):
                return Objection("level_limits", f"{limits.tank} is above its highest start level")
        return None
