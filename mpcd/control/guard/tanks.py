"""What the guard does for tanks: it stops pumps at a full or an empty one, and refills a low one.

To refill is the one rule that starts pumps against the plan.
"""

import math
from collections.abc import Mapping, Sequence, Set

from mpcd.control.guard.lineup import GroupOptions, Objection
from mpcd.control.guard.moment import Moment
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import SharedLimits
from mpcd.control.outlook import (
    BURST_LASTS_H,
    REACH_SHARES,
    Outlook,
    hours_to_limit,
    reach_m3,
    reaction_h,
    stopping_h,
)
from mpcd.site.site import Site
from mpcd_models.effects import Running
from mpcd_models.profile import HOUR_S
from mpcd_models.schedule import running

REFILLED = 0.05
"""A low tank is raised by this share of its band before its pumps follow the plan again."""

Chosen = dict[GroupOptions, frozenset[str]]


class TankRules:
    def __init__(self, site: Site, runs: RunLog) -> None:
        self._max_starts = site.rules.max_starts_by_pump(site.plant)
        self._site, self._plant, self._effects, self._runs = site, site.plant, site.effects, runs
        self._in_m3, self._out_m3 = reach_m3(site).tolist()
        self._reaction_h, self._stopping_h = reaction_h(site), stopping_h(site)
        self._signs = site.effects.signs.T.tolist()
        drawn = {k for ends in site.effects.ends for k in ends.drawn}
        self._sources_last = sorted(range(len(site.plant.tanks)), key=drawn.__contains__)
        """The tanks, in an order in which each source knows what is to be drawn from it."""
        self.speeds: Mapping[str, float] = {}
        """The speeds at which pumps with drives are to run."""
        self._until_m3: dict[int, float] = {}
        """By tank that is being refilled: the volume at which that ends."""
        self._stopped_full: set[int] = set()
        """The stations that are held off for a full tank."""

    @property
    def refilling(self) -> dict[int, str]:
        """The stations that fill a tank which is being refilled, and that tank."""
        names = self._plant.tank_names
        return {i: names[k] for k in self._until_m3 for i, s in enumerate(self._signs[k]) if s > 0}

    def valves(self) -> dict[str, str]:
        """The valves that fill a tank which is being refilled, and that tank."""
        plant, feeders = self._plant, self._effects.feeders
        pairs = ((link, plant.tank_names[k]) for k in self._until_m3 for link in feeders[k])
        return {link: tank for link, tank in pairs if link in plant.valves}

    def objections(self, i: int, moment: Moment, planned: frozenset[str]) -> list[Objection | None]:
        """The objections to a start at station i and to running on, if its tanks are empty or full.

        A start needs twice the time to the limit, or the pump would chatter there.
        """
        names, (drawn, filled, spilling) = self._plant.tank_names, self._effects.ends[i]
        stopped = i in self._stopped_full
        empty_h = max((self._hours_to_empty(k, i, moment) for k in drawn), default=math.inf)
        tops_h = [(self._hours_to_top(k, moment, None if stopped else planned), k) for k in filled]
        full_h, full = max(tops_h, default=(math.inf, 0))
        if full_h <= (1 + stopped) * self._stopping_h:
            self._stopped_full.add(i)
        else:
            self._stopped_full.discard(i)
        # A tank that overflows passes no water on to the next, so one such is enough.
        for k in spilling if i not in self.refilling else ():
            full_h, full = min((full_h, full), (self._hours_to_top(k, moment, None), k))
        return [
            Objection("empty_tank", f"{names[drawn[0]]} is empty")
            if empty_h <= hours
            else Objection("full_tank", f"{names[full]} is full")
            if full_h <= hours or (starting and self._fills_too_soon(i, moment, planned))
            else None
            for starting, hours in ((True, 2 * self._stopping_h), (False, self._stopping_h))
        ]

    def _hours_to_empty(self, k: int, i: int, moment: Moment) -> float:
        """The time until station i may draw no more from tank k, if pumps drew all that they can.

        That is at its minimum. But water below it goes to customers whose own tank is below its
        minimum, and would last for less time than this one does for its own. A start needs a
        clearer case than to run on, or the pump would chatter.
        """
        tanks, floor_m3 = self._plant.tanks, self._plant.tanks[k].min_m3
        if outlook := moment.outlook:
            runs = any(moment.settings[pump] for pump in self._plant.stations[i].pumps)
            for short in self._until_m3.keys() & self._effects.ends[i].filled:
                above_m3 = outlook.tank(short).volume_m3 - tanks[short].min_m3
                low = above_m3 < runs * REFILLED * tanks[short].band_m3
                if low and outlook.supply_h(short) * (1 if runs else 2) < outlook.supply_h(k):
                    floor_m3 = self._site.storage.empty_m3[k] + REFILLED * tanks[k].band_m3
        room_m3 = moment.bounds_m3(tanks[k].name)[0] - min(floor_m3, tanks[k].min_m3)
        return hours_to_limit(room_m3, self._out_m3[k] / self._stopping_h)

    def _hours_to_top(self, k: int, moment: Moment, planned: frozenset[str] | None) -> float:
        """The time until tank k is full, at the net flow of the `planned` pumps. Without them, or
        where that flow is not known beforehand, it is at all that the pumps can bring."""
        tank, outlook = self._plant.tanks[k], moment.outlook
        in_m3h = self._in_m3[k] / self._stopping_h
        room_m3 = tank.max_m3 - moment.bounds_m3(tank.name)[1]
        near = room_m3 <= 2 * self._in_m3[k]
        if near and outlook and planned is not None and self._effects.exact:
            # A pump that is only planned to draw on the tank may yet be kept from starting.
            signs = zip(self._plant.stations, self._signs[k], strict=True)
            drawing = (pump for station, sign in signs if sign < 0 for pump in station.pumps)
            standing = {pump for pump in drawing if not moment.settings[pump]}
            rise_m3h = self._net_m3h(k, outlook, planned - standing | self._bound_to_run(moment))
            rise_m3h = max(rise_m3h + outlook.tank(k).net_error_m3h, 0)
            in_m3h = min(in_m3h, rise_m3h + REACH_SHARES[0] * tank.band_m3 / self._stopping_h)
        return hours_to_limit(room_m3, in_m3h)

    def _bound_to_run(self, moment: Moment) -> set[str]:
        """The running pumps that cannot be stopped, or are in their minimum run time."""
        plant, switched_s = self._plant, self._runs.switched_s
        runs = zip(plant.pumps, plant.min_run_s, strict=True)
        early = {p for p, least_s in runs if moment.now_s < switched_s.get(p, -math.inf) + least_s}
        return {p for p in plant.pumps if moment.settings[p] > 0} & {*early, *moment.unavailable}

    def _fills_too_soon(self, i: int, moment: Moment, planned: frozenset[str]) -> bool:
        """Whether a pump whose flow the plan could only estimate would be stopped in its least run.

        Below half full it starts all the same, since its tanks may be too small for any such run.
        """
        plant, filled, outlook = self._plant, self._effects.ends[i].filled, moment.outlook
        station, on = plant.stations[i], running(moment.settings)
        if self._effects.exact or not outlook or (planned - on).isdisjoint(station.pumps):
            return False
        net_m3h = sum(self._net_m3h(k, outlook, planned) for k in filled)
        rooms_m3 = plant.max_m3 - plant.per_tank(moment.volume_m3) - self._in_m3
        room_m3 = rooms_m3[filled].clip(0).sum()
        short = hours_to_limit(room_m3, net_m3h) < station.min_run_s / HOUR_S
        return bool(short and room_m3 < plant.band_m3[filled].sum() / 2)

    def _net_m3h(self, k: int, outlook: Outlook, on: Set[str]) -> float:
        return outlook.net_m3h(k, Running(on, self.speeds))

    def _draws_for_refill(self, k: int) -> bool:
        """Whether a station needs water from tank k to refill another."""
        return any(k in self._effects.ends[i].drawn for i in self.refilling)

    def _floor_m3(self, k: int) -> float:
        """What tank k is to keep. With less, a station that draws on it may not run, or start."""
        reaches = 2 if self._draws_for_refill(k) else 1
        return self._plant.tanks[k].min_m3 + reaches * float(self._out_m3[k])

    def _is_low(self, k: int, outlook: Outlook, on: Set[str]) -> bool:
        """Whether it could reach its minimum before the guard reacts, or while a burst lasts."""
        room_m3 = outlook.tank(k).low_m3 - self._floor_m3(k)
        lead_h = BURST_LASTS_H if outlook.has_burst(k) else self._reaction_h
        return hours_to_limit(room_m3, -self._net_m3h(k, outlook, on)) <= lead_h

    def watch(self, outlook: Outlook, planned: Set[str]) -> None:
        """Finds the tanks to refill. `planned` are the pumps that would run otherwise."""
        for k in self._sources_last:
            tank, low_m3 = self._plant.tanks[k], outlook.tank(k).low_m3
            passed_on_m3 = self._draws_for_refill(k) * REFILLED * tank.band_m3
            if low_m3 >= self._until_m3.get(k, math.inf) + passed_on_m3:
                del self._until_m3[k]
            if k in self._until_m3 or self._is_low(k, outlook, planned):
                until_m3 = max(low_m3, self._floor_m3(k)) + REFILLED * tank.band_m3
                self._until_m3[k] = min(until_m3, self._until_m3.get(k, math.inf))

    def refilled(
        self,
        choices: Sequence[GroupOptions],
        asked: frozenset[str],
        outlook: Outlook,
        now_s: float,
        limits: SharedLimits,
    ) -> tuple[frozenset[str], dict[str, str]]:
        """The pumps to ask for instead, and the tank for whose sake each was changed."""
        sakes: dict[str, str] = {}
        for k in (k for k in self._sources_last if k in self._until_m3):
            chosen = {choice: choice.nearest(asked) for choice in choices}
            feeders = [choice for choice in choices if self._signs[k][choice.station] > 0]
            # A slow rise is not enough while another low tank has to wait for this one.
            awaited = self._draws_for_refill(k) and outlook.tank(k).low_m3 < self._floor_m3(k)
            rising = self._net_m3h(k, outlook, _union(chosen)) > outlook.tank(k).net_error_m3h
            if rising and not awaited:
                continue
            for choice in feeders:
                # No less is pumped than now. The comparison is false where flows are not known.
                if not choice.flow_m3h(chosen[choice]) >= choice.flow_m3h(choice.present):
                    chosen[choice] = choice.nearest(choice.present or chosen[choice])
            for _ in range(sum(len(choice.pumps) for choice in feeders)):
                on = _union(chosen)
                enough = not self._is_low(k, outlook, on) or self._net_m3h(k, outlook, on) > 0
                if (enough and not awaited) or self._awaits_level(feeders, chosen, now_s):
                    break
                self._add(k, feeders, chosen, outlook, now_s, limits)
            own = frozenset().union(*(choice.free for choice in feeders))
            before, asked = asked, asked - own | _union(chosen) & own
            sakes |= dict.fromkeys(before ^ asked, self._plant.tank_names[k])
        return asked, sakes

    def _awaits_level(self, feeders: Sequence[GroupOptions], chosen: Chosen, now_s: float) -> bool:
        """Whether the level has yet to show what a pump of unknown flow does."""
        wait_s = self._site.control.answer_within + 2 * self._site.control.sample
        return not self._effects.exact and any(
            pump not in choice.present
            or now_s - self._runs.switched_s.get(pump, -math.inf) < wait_s
            for choice in feeders
            for pump in chosen[choice]
        )

    def _add(
        self,
        k: int,
        feeders: Sequence[GroupOptions],
        chosen: Chosen,
        outlook: Outlook,
        now_s: float,
        limits: SharedLimits,
    ) -> None:
        """Add the least pumping that stops tank k falling, sparing starts and peaks; else most."""
        moves = []
        for choice in feeders:
            now = chosen[choice]
            for pumps in choice.open:
                if pumps > now or choice.flow_m3h(pumps) > choice.flow_m3h(now):
                    on = _union(chosen) - now | pumps
                    short_m3h = max(-self._net_m3h(k, outlook, on), 0)
                    starts = {p: len(self._runs.starts_s(p, now_s)) for p in pumps - choice.present}
                    spent = sum(n >= self._max_starts.get(p, math.inf) for p, n in starts.items())
                    rank = (
                        # Rounded, since pumps that are alike differ slightly in a model.
                        round(short_m3h / self._in_m3[k] * self._stopping_h, 1),
                        short_m3h > 0,
                        choice.cut_short(pumps),
                        spent,
                        limits.above_peaks_kw(on),
                        len(starts),
                        sum(starts.values()),
                    )
                    moves.append((rank, choice, pumps))
        if moves:
            _, choice, chosen[choice] = min(moves, key=lambda move: move[0])


def _union(chosen: Chosen) -> frozenset[str]:
    return frozenset().union(*chosen.values())
