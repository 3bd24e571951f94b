"""The rules that every setpoint passes. The guard trusts no planner and shares no code with one."""

import math
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass

import numpy as np

from mpcd.run_log import RunLog
from mpcd.site.site import Site
from mpcd_models.plant import Group, Station
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.schedule import running

LATE_LOOK = 1.2
"""The next reading may take this many samples to come."""
REACH_SHARES, MODEL_REACH = (0.005, 0.1), 0.01
"""Of the band. The least is for a sensor's noise. A model's pumps have no one capacity."""


@dataclass(frozen=True)
class Objection:
    rule: str
    text: str
    until_s: float = math.inf


@dataclass(frozen=True)
class Verdict:
    settings: dict[str, float]
    """For each link that may be commanded."""
    objections: dict[str, Objection]
    """For each pump that is not to do as the plan says."""


@dataclass(frozen=True)
class Moment:
    """The plant as it is when a write is due."""

    now_s: float
    settings: Mapping[str, float]
    volume_m3: Mapping[str, float]
    out_of_hand: Set[str]
    """Links that must not be commanded."""
    in_maintenance: Set[str] = frozenset()


_COMBINATION = Objection("combination", "the station has no such combination of pumps")


def reach_m3(site: Site) -> tuple[Floats, Floats]:
    """By tank: what pumps can put in, and take out, before the next reading."""
    plant = site.plant
    capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
    hours, band_m3 = LATE_LOOK * site.control.sample / HOUR_S, plant.max_m3 - plant.min_m3
    if np.isnan(capacity_m3h).any():
        return MODEL_REACH * band_m3, MODEL_REACH * band_m3
    least_m3, most_m3 = (share * band_m3 for share in REACH_SHARES)
    into, out_of = (
        plant.zone_of_tanks @ (capacity_m3h @ (plant.into_zones == sign)) * hours
        for sign in (1, -1)
    )
    return np.clip(into, least_m3, most_m3), np.clip(out_of, least_m3, most_m3)


class Guard:
    """Tanks and combinations outrank the minimum run time. No rule ever starts a pump."""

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
        on, objections = set[str](), dict[str, Objection]()
        starts_s = (s for pump in plant.pumps for s in self._runs.starts_s(pump, moment.now_s))
        free_at_s = max(starts_s, default=-math.inf) + stagger_s
        for station in plant.stations:
            bars = dict(self._bars(station, moment))
            for group in station.groups:
                choice = _Choice(group, running(present), moment.out_of_hand, bars)
                chosen = aim = choice.nearest(running(wanted))
                if stagger_s and aim - choice.present:
                    chosen = choice.towards(aim, may_start=moment.now_s >= free_at_s)
                    free_at_s = moment.now_s + stagger_s if chosen - choice.present else free_at_s
                on |= chosen
                for pump in set(group.pumps) - moment.out_of_hand:
                    if (pump in chosen) == (wanted[pump] > 0):
                        continue
                    objections[pump] = choice.why(pump, running(wanted))
                    if (pump in chosen) != (pump in aim):
                        text = "starts are staggered"
                        objections[pump] = Objection("stagger", text, free_at_s)
        settings = self._settings(on, wanted, present)
        free = {link: s for link, s in settings.items() if link not in moment.out_of_hand}
        return Verdict(free, objections)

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
        for zone, word, flags in ((station.feeds, "full", full), (suction, "empty", empty)):
            if zone in plant.zone_names:
                own = plant.zone_of_tanks[:, plant.zone_names.index(zone)] > 0
                if flags[own].all():
                    return Objection(f"{word}_tank", f"{zone} is {word}")
        return None


class _Choice:
    """The states of one group that the rules leave open."""

    def __init__(
        self,
        group: Group,
        running_now: frozenset[str],
        out_of_hand: Set[str],
        bars: Mapping[tuple[str, bool], Objection],
    ) -> None:
        self._group, self._bars = group, bars
        self.present = running_now.intersection(group.pumps)
        self._free = frozenset(group.pumps) - out_of_hand
        self._stuck_on = self.present - self._free
        self._open = [
            state.pumps
            for state in group.states
            if state.pumps - self._free == self._stuck_on
            and not any((pump, True) in bars for pump in state.pumps & self._free)
        ]

    def nearest(self, wanted: frozenset[str], may_start: bool = True) -> frozenset[str]:
        """Nearest in flow, so that a pump runs on while its relief may not start."""
        wanted = wanted & self._free | self._stuck_on
        flow_m3h = {state.pumps: np.nan_to_num(state.flow_m3h) for state in self._group.states}
        target_m3h = flow_m3h[self._group.state_of(wanted).pumps]

        def rank(pumps: frozenset[str]) -> tuple[int, float, int]:
            cut_short = sum((pump, False) in self._bars for pump in self._free - pumps)
            return cut_short, abs(flow_m3h[pumps] - target_m3h), len(pumps ^ wanted)

        within = self.present | wanted if may_start else self.present
        return min((p for p in self._open if p <= within), key=rank, default=self._stuck_on)

    def towards(self, aim: frozenset[str], may_start: bool) -> frozenset[str]:
        """With as few starts as the table of states allows, or with none."""
        if not may_start:
            return self.nearest(aim, may_start=False)
        kept = aim & self.present
        steps = [pumps for pumps in self._open if kept < pumps <= aim]
        return min(steps, key=len)

    def why(self, pump: str, wanted: frozenset[str]) -> Objection:
        """The pump's own bar, or else that of a pump which it goes with."""
        for other in (pump, *sorted(self._free)):
            if bar := self._bars.get((other, other in wanted)):
                text = bar.text if other == pump else f"waits for {other}: {bar.text}"
                return Objection(bar.rule, text, bar.until_s)
        return _COMBINATION
