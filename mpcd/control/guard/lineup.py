"""The guard's choice of pumps: those nearest to the plan that its rules leave open."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass

from mpcd.control.guard.shared_limits import PEAK, SharedLimits
from mpcd_models.plant import Group


@dataclass(frozen=True)
class Objection:
    rule: str
    text: str
    until_s: float = math.inf


_COMBINATION = Objection("combination", "the station has no such combination of pumps")


class GroupOptions:
    """The states of one group that the rules leave open."""

    def __init__(
        self,
        station: int,
        group: Group,
        running_now: frozenset[str],
        unavailable: Set[str],
        bars: Mapping[tuple[str, bool], Objection],
    ) -> None:
        self.station, self._group, self._bars = station, group, bars
        self.pumps = frozenset(group.pumps)
        self.present, self.free = running_now & self.pumps, self.pumps - unavailable
        self._stuck_on = self.present - self.free
        self.open = self.open_but_for(())

    def open_but_for(self, waived: Sequence[str]) -> list[frozenset[str]]:
        barred = {pump for (pump, on), bar in self._bars.items() if on and bar.rule not in waived}
        return [
            state.pumps
            for state in self._group.states
            if state.pumps - self.free == self._stuck_on and not state.pumps & self.free & barred
        ]

    def flow_m3h(self, pumps: frozenset[str]) -> float:
        """NaN for a model's pump."""
        return self._group.state_of(pumps).flow_m3h

    def cut_short(self, pumps: frozenset[str]) -> int:
        """How many minimum run times this state would break."""
        return sum((pump, False) in self._bars for pump in self.free - pumps)

    def nearest(self, wanted: frozenset[str], may_start: bool = True) -> frozenset[str]:
        """The open state nearest in flow, so that a pump runs on while its relief may not start."""
        wanted = wanted & self.free | self._stuck_on
        if wanted == self.present and wanted in self.open:
            return wanted
        flow_m3h = {
            s.pumps: 0.0 if math.isnan(s.flow_m3h) else s.flow_m3h for s in self._group.states
        }
        target_m3h = flow_m3h[self._group.state_of(wanted).pumps]

        def rank(pumps: frozenset[str]) -> tuple[int, float, int]:
            return self.cut_short(pumps), abs(flow_m3h[pumps] - target_m3h), len(pumps ^ wanted)

        within = self.present | wanted if may_start else self.present
        return min((p for p in self.open if p <= within), key=rank, default=self._stuck_on)

    def towards(self, aim: frozenset[str], may_start: bool) -> frozenset[str]:
        """The next state on the way to `aim`, with as few starts as the table allows, or none."""
        if not may_start:
            return self.nearest(aim, may_start=False)
        kept = aim & self.present
        steps = [pumps for pumps in self.open if kept < pumps <= aim]
        return min(steps, key=len)

    def why(self, pump: str, wanted: frozenset[str]) -> Objection:
        """Why a pump is not as wanted: its own objection, or that to another of its group."""
        for other in (pump, *sorted(self.free)):
            if bar := self._bars.get((other, other in wanted)):
                text = bar.text if other == pump else f"waits for {other}: {bar.text}"
                return Objection(bar.rule, text, bar.until_s)
        return _COMBINATION


class Lineup:
    """A state for each group, changed one group at a time to meet the rules that span groups."""

    def __init__(
        self,
        choices: Sequence[GroupOptions],
        asked: frozenset[str],
        limits: SharedLimits,
        dry_zones: Mapping[int, str],
        needed: Collection[int],
        steady: Collection[int] = (),
    ) -> None:
        """The stations in `dry_zones` may exceed any ceiling, and the `needed` ones a peak.
        The `steady` stations, whose changes of rate are limited, are the last to be shed."""
        self._needed, self._steady = needed, steady
        self._asked, self._limits, self._dry_zones = asked, limits, dry_zones
        self._chosen = {choice: choice.nearest(asked) for choice in choices}
        self.reasons: dict[str, Objection] = {}

    @property
    def on(self) -> frozenset[str]:
        return frozenset().union(*self._chosen.values())

    def _take(self, choice: GroupOptions, pumps: frozenset[str], reason: Objection) -> None:
        self.reasons |= dict.fromkeys(pumps ^ self._chosen[choice], reason)
        self._chosen[choice] = pumps

    def stagger(self, now_s: float, free_at_s: float, stagger_s: float) -> None:
        """A start that keeps the ceilings goes first, since it may make room for the others."""
        aims = {choice: aim for choice, aim in self._chosen.items() if aim - choice.present}
        waiting = self.on.difference(*aims.values()).union(*(choice.present for choice in aims))
        for choice in sorted(
            aims, key=lambda c: self._limits.excess(waiting - c.pumps | aims[c]).sum()
        ):
            pumps = choice.towards(aims[choice], may_start=now_s >= free_at_s)
            free_at_s = now_s + stagger_s if pumps - choice.present else free_at_s
            self._take(choice, pumps, Objection("stagger", "starts are staggered", free_at_s))

    def supply(self, zones: Sequence[str]) -> None:
        """Feeding pumps run on, or else onward pumps stop, or else planned starts come early."""
        while zones and (short_m3h := self._limits.short_m3h(on := self.on)).any():
            moves = []
            for choice, chosen in self._chosen.items():
                for pumps in choice.open_but_for(("min_rest", "starts", "full_tank")):
                    if not pumps <= choice.present | self._asked:
                        continue
                    left_m3h = self._limits.short_m3h(on - chosen | pumps)
                    if left_m3h.sum() < short_m3h.sum() - 1e-6:
                        starts, stops = pumps - chosen - choice.present, chosen - pumps
                        rank = len(starts), len(stops), left_m3h.sum(), len(pumps)
                        zone = zones[int((short_m3h - left_m3h).argmax())]
                        moves.append((rank, choice, pumps, zone))
            if not moves:
                return
            _, choice, pumps, zone = min(moves, key=lambda move: move[0])
            self._take(choice, pumps, Objection("supply", f"{zone} would be short of water"))

    def shed(self) -> None:
        """Starts are withheld before pumps are stopped, at the least loss of flow."""
        while self._limits.ceilings and (moves := list(self._reliefs())):
            _, choice, pumps, reason = min(moves, key=lambda move: move[0])
            self._take(choice, pumps, reason)

    def _reliefs(
        self,
    ) -> Iterator[tuple[tuple[float, ...], GroupOptions, frozenset[str], Objection]]:
        """Each change that eases a ceiling, worsens none, and leaves nobody short of water."""
        limits, on = self._limits, self.on
        if not (excess := limits.excess(on)).any():
            return
        flow_m3h, short_m3h = limits.duties(on)[0].sum(), limits.short_m3h(on)
        for choice, chosen in self._chosen.items():
            for pumps in choice.open:
                if not pumps <= chosen | choice.present:
                    continue
                eased = excess - limits.excess(after := on - chosen | pumps)
                for_cap = choice.station not in self._dry_zones
                for_peak = for_cap and choice.station not in self._needed
                for_peak &= not choice.cut_short(pumps)
                due = eased * [for_peak if c.rule == PEAK else for_cap for c in limits.ceilings]
                if eased.min() >= 0 < due.max() and (limits.short_m3h(after) <= short_m3h).all():
                    ceiling = limits.ceilings[due.argmax()]
                    text = f"{ceiling.name} would be above {ceiling.limit}"
                    stops = chosen & choice.present - pumps
                    lost_m3h = flow_m3h - limits.duties(after)[0].sum()
                    steady = choice.station in self._steady
                    rank = steady, choice.cut_short(pumps), len(stops), lost_m3h
                    yield rank, choice, pumps, Objection(ceiling.rule, text)

    def exceeded(self) -> dict[str, str]:
        found, at_work = {}, {choice.station for choice, pumps in self._chosen.items() if pumps}
        limits = self._limits
        for ceiling, excess in zip(limits.ceilings, limits.excess(self.on), strict=True):
            if excess and ceiling.rule != PEAK:
                own = at_work.intersection(ceiling.stations)
                dry = ", ".join(sorted({z for i, z in self._dry_zones.items() if i in own}))
                why = "its pumps cannot be commanded, or a zone without storage needs them"
                why = f"{dry} could run dry otherwise" if dry else why
                found[ceiling.name] = f"is above {ceiling.limit}: {why}"
        return found
