"""The rules that every setpoint passes. The guard trusts no planner and shares no code with one."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from mpcd.control.guard.lineup import GroupOptions, Lineup, Objection
from mpcd.control.guard.reach import REACH_SHARES, reach_m3, stopping_h
from mpcd.control.guard.refill import Refill
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import Needs, SharedLimits, filled_zone
from mpcd.site.site import Site
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.plant import Plant, Station
from mpcd_models.profile import DAY_S, HOUR_S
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
    peak_caps: Sequence[PowerCap] = ()
    paid_caps: Sequence[PowerCap] = ()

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
        self._stopping_h, self._influence = stopping_h(site), site.influence
        self._setpoint_limits = site.file.setpoint_limits
        self._stopped_full: set[int] = set()
        """The stations that are held off for a full tank."""
        self.refill = Refill(site, runs)
        self._ends = [_tanks_at_ends(site, i) for i in range(len(site.plant.stations))]
        self._boosters = {i for i, ends in enumerate(self._ends) if site.influence and not ends[1]}
        """A model's pumps that fill no tank. The guard cannot see the pressure that they keep."""

    def review(self, wanted: Mapping[str, float], moment: Moment, stagger_s: float) -> Verdict:
        plant, present = self._plant, moment.settings
        wanted = {
            link: wish if math.isfinite(wish := wanted.get(link, math.nan)) else present[link]
            for link in plant.links
        }
        planned = running(wanted)
        choices = self._watched_choices(planned, moment, wanted)
        plant = plant.at(self.refill.speeds)
        limits = SharedLimits(plant, moment.power_caps, moment.needs, moment.peak_caps)
        limits.keep_to_paid(moment.paid_caps, planned)
        asked, refilled = planned, dict[str, str]()
        if estimate := moment.estimate:
            asked, refilled = self.refill.pumps(choices, planned, estimate, moment.now_s, limits)
        wanted |= {pump: present[pump] or math.inf for pump in asked - planned}
        needed = self.refill.stations.keys() | self._boosters
        lineup = Lineup(choices, asked, limits, self._dry_zones(moment, limits), needed)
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
        for valve, tank in self.refill.valves().items():
            if not wanted[valve] and valve not in moment.in_maintenance:
                wanted[valve] = 1.0
                objections[valve] = Objection("low_tank", f"{tank} is near its minimum")
        settings = self._settings(plant, on, wanted, present)
        free = {link: s for link, s in settings.items() if link not in moment.unavailable}
        short = zip(plant.direct_zones, limits.short_m3h(on), strict=True)
        return Verdict(free, objections, lineup.exceeded(), [z.name for z, m3h in short if m3h])

    def _speeds(self, wanted: Mapping[str, float], moment: Moment) -> dict[str, float]:
        """For tables with drives. Those that refill a tank run at full speed."""
        if not self._plant.has_drives:
            return {}
        present, stations = moment.settings, self._plant.stations
        speeds = {pump: wanted[pump] or present[pump] for pump in self._plant.pumps}
        speeds |= {pump: 1.0 for i in self.refill.stations for pump in stations[i].pumps}
        return speeds | {pump: present[pump] for pump in moment.unavailable}

    def _watched_choices(
        self, planned: frozenset[str], moment: Moment, wanted: Mapping[str, float]
    ) -> list[GroupOptions]:
        """The open states, once it is known which tanks are to be refilled."""
        self.refill.speeds = self._speeds(wanted, moment)
        choices = self._choices(moment, planned, set())
        if not moment.estimate:
            return choices
        self.refill.watch(
            moment.estimate, frozenset().union(*(c.nearest(planned) for c in choices))
        )
        self.refill.speeds = self._speeds(wanted, moment)
        needed = self.refill.stations
        return self._choices(moment, planned, needed.keys()) if needed else choices

    def _choices(
        self, moment: Moment, planned: frozenset[str], needed: Set[int]
    ) -> list[GroupOptions]:
        """The stations that are `needed` for a low tank have no limit on starts."""
        choices, on = [], running(moment.settings)
        for i, station in enumerate(self._plant.stations):
            by_tanks = self._tank_objections(i, moment, planned)
            if i not in needed:
                spilling = self._spill_objections(i, moment, planned)
                by_tanks = [a or b for a, b in zip(by_tanks, spilling, strict=True)]
            bars = dict(
                self._bars(station, moment, by_tanks, {} if i in needed else self._max_starts)
            )
            groups = station.at(self.refill.speeds).groups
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
        return self.refill.stations | {i: zone for i, zone in enumerate(zones) if zone in dry}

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
                yield (pump, True), Objection("maintenance", "due for maintenance")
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
        """To a switch that no level setpoint within its limits could bring about."""
        if limits := self._setpoint_limits.get(pump):
            volume_m3 = moment.volume_m3[limits.tank]
            if is_on and not limits.can_stop(volume_m3):
                return Objection("level_limits", f"{limits.tank} is below its lowest stop level")
            if not is_on and not limits.can_start(volume_m3):
                return Objection("level_limits", f"{limits.tank} is above its highest start level")
        return None

    def _tank_objections(
        self, i: int, moment: Moment, planned: frozenset[str]
    ) -> list[Objection | None]:
        """To a start at station i, and to running on: all that it draws from is empty, or all that
        it fills is full. A start needs twice the room, or the pump would chatter at the limit."""
        tanks, (drawn, filled) = self._plant.tanks, self._ends[i]
        water = [
            (moment.bounds_m3(tanks[k].name)[0] - tanks[k].min_m3) / self._out_m3[k] for k in drawn
        ]
        room = [self._reaches_of_room(k, moment, planned, i in self._stopped_full) for k in filled]
        empty, full = ([max(own, default=math.inf) <= n for n in (2, 1)] for own in (water, room))
        if full[1] or (full[0] and i in self._stopped_full):
            self._stopped_full.add(i)
        else:
            self._stopped_full.discard(i)
        full[0] = full[0] or self._fills_too_soon(i, moment, planned)
        return [
            Objection("empty_tank", f"{tanks[drawn[0]].name} is empty")
            if is_empty
            else Objection("full_tank", f"{tanks[filled[0]].name} is full")
            if is_full
            else None
            for is_empty, is_full in zip(empty, full, strict=True)
        ]

    def _spill_objections(
        self, i: int, moment: Moment, planned: frozenset[str]
    ) -> list[Objection | None]:
        """As `_tank_objections`. A model's tank that overflows passes no water on to the next, so
        one such tank that is full is enough."""
        if not self._influence:
            return [None, None]
        tanks = np.flatnonzero(self._influence.overflows[i]).tolist()
        rooms = ((self._reaches_of_room(k, moment, planned, True), k) for k in tanks)
        room, k = min(rooms, default=(math.inf, 0))
        full = Objection("full_tank", f"{self._plant.tank_names[k]} is full")
        return [full if room <= reaches else None for reaches in (2, 1)]

    def _fills_too_soon(self, i: int, moment: Moment, planned: frozenset[str]) -> bool:
        """Whether a model's pump would have to be stopped before its least run is over.

        Below half full it starts all the same, since its tanks may be too small for any such run.
        """
        plant, filled, estimate = self._plant, self._ends[i][1], moment.estimate
        station, on = plant.stations[i], running(moment.settings)
        if not (self._influence and estimate and filled and station.name in planned - on):
            return False
        switched = [(link in planned) - (link in on) for link in self._influence.links]
        net_m3h = (switched @ self._influence.inflow_m3h)[filled].sum()
        net_m3h += sum(estimate.tanks[plant.tank_names[k]].net_m3h for k in filled)
        volume_m3 = plant.per_tank(moment.volume_m3)
        room_m3 = (plant.max_m3 - volume_m3 - self._in_m3)[filled].clip(0).sum()
        needed_m3 = min(net_m3h * station.min_run_s / HOUR_S, plant.band_m3[filled].sum() / 2)
        return bool(room_m3 < needed_m3)

    def _reaches_of_room(
        self, k: int, moment: Moment, planned: frozenset[str], stopped: bool
    ) -> float:
        """By the net flow that the plan would give. Where that is unknown, or the pumps have been
        stopped once already, by all that they can bring."""
        tank, estimate, reach_m3 = self._plant.tanks[k], moment.estimate, self._in_m3[k]
        room_m3 = tank.max_m3 - moment.bounds_m3(tank.name)[1]
        if estimate and room_m3 <= 2 * reach_m3 and not (stopped or self._influence):
            net_m3h = self.refill.net_m3h(k, estimate, planned | self._bound_to_run(moment))
            rise_m3 = max(net_m3h + estimate.tanks[tank.name].net_error_m3h, 0) * self._stopping_h
            reach_m3 = min(reach_m3, REACH_SHARES[0] * tank.band_m3 + rise_m3)
        return float(room_m3 / reach_m3)

    def _bound_to_run(self, moment: Moment) -> set[str]:
        return {
            pump
            for pump, least_s in zip(self._plant.pumps, self._plant.min_run_s, strict=True)
            if moment.settings[pump] > 0
            and (
                pump in moment.unavailable
                or moment.now_s < self._runs.switched_s.get(pump, -math.inf) + least_s
            )
        }


def _tanks_at_ends(site: Site, i: int) -> tuple[list[int], list[int]]:
    """Those that a station draws from, and those that it fills."""
    plant, station = site.plant, site.plant.stations[i]
    if site.influence:
        drawn, into = map(np.flatnonzero, (site.into_tanks[i] < 0, site.influence.outlets[i]))
        return drawn.tolist(), into.tolist()
    # A booster whose surplus returns to the tank that it draws from fills nothing.
    filled = filled_zone(plant, station)
    ends = station.draws_from, None if filled == station.draws_from else filled
    first, last = ([k for k, name in enumerate(plant.tank_names) if name == end] for end in ends)
    return first, last
