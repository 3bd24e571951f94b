"""The one rule that starts pumps against the plan: a tank near its minimum is refilled."""

import math
from collections.abc import Mapping, Sequence, Set

from mpcd.control.guard.lineup import GroupOptions
from mpcd.control.guard.reach import reach_m3, reaction_h
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import SharedLimits
from mpcd.site.site import Site
from mpcd_models.estimation.estimator import Estimate

REFILLED = 0.05
"""Of the band: how far a tank is raised before the plan has it again."""


class Refill:
    def __init__(self, site: Site, runs: RunLog) -> None:
        self._max_starts = site.rules.max_starts_by_pump(site.plant)
        self._plant, self._runs, self._control = site.plant, runs, site.control
        self._floor_m3: list[float] = (site.plant.min_m3 + reach_m3(site)[1]).tolist()
        self._reaction_h, self._signs = reaction_h(site), site.into_tanks.T.tolist()
        self._influence = site.influence
        self.speeds: Mapping[str, float] = {}
        """Those at which a table's drives are to run."""
        self._until_m3: dict[int, float] = {}
        """By tank that is being refilled."""

    @property
    def stations(self) -> dict[int, str]:
        """Those that fill a tank which is being refilled, and that tank."""
        names = self._plant.tank_names
        return {i: names[k] for k in self._until_m3 for i, s in enumerate(self._signs[k]) if s > 0}

    def valves(self) -> dict[str, str]:
        """Likewise."""
        if not (influence := self._influence):
            return {}
        return {
            link: self._plant.tank_names[k]
            for k in self._until_m3
            for link, m3h in zip(influence.links, influence.inflow_m3h[:, k], strict=True)
            if m3h > 0 and link in self._plant.valves
        }

    def _gain_m3h(self, k: int, pumps: Set[str]) -> float:
        """Of a model's pumps, each alone. A booster may give nothing without another pump."""
        own = self._influence
        return sum(own.alone_m3h[own.links.index(pump), k] for pump in pumps) if own else 0.0

    def _sure_gain_m3h(self, k: int, pumps: Set[str]) -> float:
        """The lesser of what a model's pumps give alone and beside all the others."""
        own = self._influence
        beside = sum(own.together_m3h[own.links.index(pump), k] for pump in pumps) if own else 0.0
        return min(self._gain_m3h(k, pumps), beside)

    def net_m3h(self, k: int, estimate: Estimate, on: Set[str]) -> float:
        """With these pumps. The flow of a model's pump shows only once it runs."""
        net_m3h = estimate.tanks[self._plant.tank_names[k]].net_m3h
        for station, sign in zip(self._plant.stations, self._signs[k], strict=True):
            if sign:
                then = station.state_of(on, self.speeds).flow_m3h
                now = station.state_of(estimate.delivering, estimate.settings).flow_m3h
                net_m3h += 0.0 if math.isnan(then - now) else sign * (then - now)
        return net_m3h

    def _is_low(self, k: int, estimate: Estimate, on: Set[str]) -> bool:
        room_m3 = estimate.tanks[self._plant.tank_names[k]].low_m3 - self._floor_m3[k]
        return room_m3 <= max(-self.net_m3h(k, estimate, on), 0) * self._reaction_h

    def watch(self, estimate: Estimate, planned: Set[str]) -> None:
        """`planned` are the pumps that would run otherwise."""
        for k, tank in enumerate(self._plant.tanks):
            low_m3 = estimate.tanks[tank.name].low_m3
            if low_m3 >= self._until_m3.get(k, math.inf):
                del self._until_m3[k]
            if k not in self._until_m3 and self._is_low(k, estimate, planned):
                self._until_m3[k] = max(low_m3, self._floor_m3[k]) + REFILLED * tank.band_m3

    def pumps(
        self,
        choices: Sequence[GroupOptions],
        asked: frozenset[str],
        estimate: Estimate,
        now_s: float,
        limits: SharedLimits,
    ) -> tuple[frozenset[str], dict[str, str]]:
        """Those to ask for instead, and the tank for whose sake each was changed."""
        sakes: dict[str, str] = {}
        for k in self._until_m3:
            name, signs = self._plant.tank_names[k], self._signs[k]
            chosen = {choice: choice.nearest(asked) for choice in choices}
            feeders = [choice for choice in choices if signs[choice.station] > 0]
            modelled = any(math.isnan(choice.flow_m3h(choice.pumps)) for choice in feeders)
            net_m3h = self.net_m3h(k, estimate, _union(chosen))
            if not modelled and net_m3h > estimate.tanks[name].net_error_m3h:
                continue
            for choice in feeders:
                # No less is pumped than now. The comparison is false for a model's pump.
                if not choice.flow_m3h(chosen[choice]) >= choice.flow_m3h(choice.present):
                    chosen[choice] = choice.nearest(choice.present or chosen[choice])
            for _ in range(1 if modelled else sum(len(choice.pumps) for choice in feeders)):
                on = _union(chosen)
                if not self._is_low(k, estimate, on) or self.net_m3h(k, estimate, on) > 0:
                    break
                if not (modelled and self._just_started(feeders, chosen, now_s)):
                    self._add(k, feeders, chosen, estimate, now_s, limits)
            own = frozenset().union(*(choice.free for choice in feeders))
            before, asked = asked, asked - own | _union(chosen) & own
            sakes |= dict.fromkeys(before ^ asked, name)
        return asked, sakes

    def _just_started(
        self,
        feeders: Sequence[GroupOptions],
        chosen: Mapping[GroupOptions, frozenset[str]],
        now_s: float,
    ) -> bool:
        """Whether the level has yet to show what a pump does."""
        wait_s = self._control.answer_within + 2 * self._control.sample
        return any(
            pump not in choice.present
            or now_s - self._runs.switched_s.get(pump, -math.inf) < wait_s
            for choice in feeders
            for pump in chosen[choice]
        )

    def _add(
        self,
        k: int,
        feeders: Sequence[GroupOptions],
        chosen: dict[GroupOptions, frozenset[str]],
        estimate: Estimate,
        now_s: float,
        limits: SharedLimits,
    ) -> None:
        """The least that is enough, within the limits on starts and peaks; or else the most."""
        moves = []
        for choice in feeders:
            now = chosen[choice]
            for pumps in choice.open:
                if pumps > now or choice.flow_m3h(pumps) > choice.flow_m3h(now):
                    on = _union(chosen) - now | pumps
                    short_m3h = max(-self.net_m3h(k, estimate, on), 0)
                    enough = self._sure_gain_m3h(k, pumps - now) >= short_m3h
                    starts = {p: len(self._runs.starts_s(p, now_s)) for p in pumps - choice.present}
                    spent = sum(n >= self._max_starts.get(p, math.inf) for p, n in starts.items())
                    rank = (
                        short_m3h,
                        choice.cut_short(pumps),
                        bool(self._influence) and self._gain_m3h(k, pumps - now) <= 0,
                        spent,
                        limits.above_peaks_kw(on) if enough else math.inf,
                        len(starts),
                        -round(self._gain_m3h(k, pumps - now)),
                        sum(starts.values()),
                    )
                    moves.append((rank, choice, pumps))
        if moves:
            _, choice, chosen[choice] = min(moves, key=lambda move: move[0])


def _union(chosen: Mapping[GroupOptions, frozenset[str]]) -> frozenset[str]:
    return frozenset().union(*chosen.values())
