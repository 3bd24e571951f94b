"""Starting and stopping pumps through the levels at which the PLC does so itself.

To start a pump, its start level is put just above the water, and to stop one its stop level just
below. Once it has switched, its levels go back as near to the usual ones as will leave it so. They
are at all times inside the site's limits and a gap apart, so mpcd may die at any moment.

Under a rotating duty, a "pump" here is a stage such as duty or assist; see `rotation`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import cast

from mpcd.control.context import Context
from mpcd.control.level_ownership import Level, LevelOwnership
from mpcd.control.outlook import reach_m3
from mpcd.control.reserves import STAGE
from mpcd.control.supervisor import Suspension
from mpcd.readings import LevelLink, PlantError, Reading
from mpcd.site.display import Display
from mpcd.site.level_setpoints import Levels, SetpointLimits

STEP = 0.1
"""The setpoints follow the water in steps of this share of the band, two steps away from it."""
SHORT_LIVED_SAMPLES = 3
"""Levels that return to the usual ones so soon after a write were rejected by the PLC."""
_WORDS = "start", "stop"

Moves = dict[int, float]
"""A pump's levels that are to be written, by their place in `Levels`."""


class _Refusal(str):
    """Why a level did not arrive, where the PLC itself is the cause and not the link to it."""


class LevelSteering:
    def __init__(self, context: Context, suspension: Suspension) -> None:
        self._site = site = context.site
        self._plant, self._clock = cast(LevelLink, context.plant), context.clock
        self._alarms, self._suspension = context.alarms, suspension
        self.limits = site.file.setpoint_limits
        """Narrowed by each plan, so that they keep its reserves."""
        self.ownership = LevelOwnership(context)
        steps_m3 = (2 * reach_m3(site)[0]).clip(STEP * site.plant.band_m3)
        self._step_m3 = dict(zip(site.plant.tank_names, steps_m3.tolist(), strict=True))
        self._stage_m3 = {tank.name: STAGE * tank.band_m3 for tank in site.plant.tanks}
        self._volume_m3: dict[str, float] = {}
        self._stepped_m3: dict[str, float] = {}
        self._running: dict[str, bool] = {}
        self._written_s: dict[str, float] = {}
        self._enabled = False
        self._refused: dict[str, str] = {}
        self._unrestored: dict[str, str] = {}
        self.pending: dict[str, bool] = {}
        """Switches that have not shown yet. Any other switch is the PLC's own."""

    async def see(self, best: Reading, raw: Reading, enabled_anew: bool) -> None:
        """Take in a reading. The raw level counts, since the PLC goes by it even if it is wrong."""
        self._volume_m3 = best.volume_m3 | raw.volume_m3
        for tank, m3 in self._volume_m3.items():
            if abs(m3 - self._stepped_m3.setdefault(tank, m3)) > self._step_m3[tank]:
                self._stepped_m3[tank] = m3
        self._running |= {pump: bool(setting) for pump, setting in best.settings.items()}
        self._await(self.pending, but_for=best.unavailable)
        # A reading may come from the server's cache, so a change is believed only from the PLC.
        if self.ownership.is_news(raw.level_setpoints):
            with suppress(PlantError):
                await self._read_levels()
        if enabled_anew:
            self.ownership.accept()
            self._refused = {}
        self._enabled = bool(raw.enabled) and self._site.control.mode == "control"
        self._raise_alarms()

    async def _read_levels(self) -> Mapping[str, Levels]:
        shown, pairs = await self._plant.read_levels(), self.ownership.pairs
        recent_s = self._clock.elapsed_s() - SHORT_LIVED_SAMPLES * self._site.control.sample
        recent = [p for p, s in self._written_s.items() if s > recent_s and _is_own(pairs[p])]
        self.ownership.see(shown)
        undone = [p for p in recent if not _is_own(pairs[p]) and p not in self.ownership.foreign]
        if undone:
            self._suspension.count_failure(f"the PLC does not keep the levels of {undone[0]}")
        return shown

    def _raise_alarms(self) -> None:
        """Raise the alarms about levels, and suspend control if someone else has set one."""
        foreign = {pump: " and ".join(self._foreign_words(pump)) for pump in self.ownership.foreign}
        if foreign and self._enabled:
            self._suspension.begin(f"someone else has set the levels of {', '.join(foreign)}")
        texts = {p: f"has {own}, which mpcd has no record of setting" for p, own in foreign.items()}
        self._alarms.set("level_setpoints", self._refused | texts | self._unrestored)

    def _foreign_words(self, pump: str) -> Iterator[str]:
        for word, level in zip(_WORDS, self.ownership.pairs[pump], strict=True):
            if level.foreign and level.held_m3 is not None:
                yield f"a {word} level of {self._shown(pump, level.held_m3)}"

    def _shown(self, pump: str, volume_m3: float) -> str:
        return Display(self._site).level(self.limits[pump].tank, volume_m3)

    def _await(self, wanted: Mapping[str, bool], but_for: Mapping[str, str]) -> None:
        """A start is dropped if the pump becomes unavailable, or it would start when reset."""
        self.pending = {
            pump: on
            for pump, on in wanted.items()
            if on != self._running.get(pump) and not (on and pump in but_for)
        }

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """Switch pumps through their levels. Returns the reason for each that failed."""
        self._await(self.pending | {pump: bool(s) for pump, s in settings.items()}, but_for={})
        failed = await self.keep()
        return dict.fromkeys(settings, failed) if failed else {}

    async def keep(self) -> str | None:
        """Move the levels with the water, at each reading. Returns why any did not arrive."""
        due = [pump for pump in self.limits if self._moves(pump)]
        failed = await self._place(self._moves)
        self._refused = {pump: text for pump, text in self._refused.items() if pump not in due}
        self._refused |= {pump: f"cannot be steered: {why}" for pump, why in failed.items()}
        self._raise_alarms()
        fault = "; ".join(f"{pump} {self._refused[pump]}" for pump in failed)
        if any(isinstance(why, _Refusal) for why in failed.values()):
            self._suspension.count_failure(fault)
        return fault or self._suspension.reason or None

    async def restore(self) -> None:
        """Put the usual levels back, but leave alone any that someone else has set."""
        self.pending = {}
        failed = await self._place(self._moves_back)
        self._written_s = {}
        self._unrestored = {pump: f"lacks its usual levels: {why}" for pump, why in failed.items()}
        self._raise_alarms()

    def _moves(self, pump: str) -> Moves:
        if self.ownership.foreign:
            return {}
        pair = self.ownership.pairs[pump]
        return {i: m3 for i, m3 in enumerate(self._levels(pump)) if m3 != pair[i].held_m3}

    def _moves_back(self, pump: str) -> Moves:
        """The moves to the usual levels, stopping a gap short of one that someone else has set."""
        limits, (start, stop) = self.limits[pump], self.ownership.pairs[pump]
        start_m3, stop_m3 = limits.usual
        if stop.held_m3 is not None and stop.held_m3 != stop.usual_m3 and not stop.written_m3:
            start_m3 = max(min(start_m3, stop.held_m3 - limits.gap_m3), limits.lowest.start_m3)
        if start.held_m3 is not None and start.held_m3 != start.usual_m3 and not start.written_m3:
            stop_m3 = min(max(stop_m3, start.held_m3 + limits.gap_m3), limits.highest.stop_m3)
        # A write that failed may yet arrive, so it is overwritten even if it does not show.
        return {
            i: m3
            for i, (level, m3) in enumerate(((start, start_m3), (stop, stop_m3)))
            if level.written_m3 and (level.written_m3, level.held_m3) != ([m3], m3)
        }

    def _levels(self, pump: str) -> Levels:
        limits = self.limits[pump]
        (start_m3, stop_m3), volume_m3 = limits.usual, self._volume_m3[limits.tank]
        below_m3, above_m3 = self._clear_m3(pump, limits)
        if self.pending.get(pump, self._running[pump]):
            if pump in self.pending:
                start_m3 = min(max(start_m3, volume_m3 + limits.push_m3), limits.highest.start_m3)
            stop_m3 = min(max(stop_m3, above_m3, start_m3 + limits.gap_m3), limits.highest.stop_m3)
        else:
            if pump in self.pending:
                stop_m3 = max(min(stop_m3, volume_m3 - limits.push_m3), limits.lowest.stop_m3)
            start_m3 = max(min(start_m3, below_m3, stop_m3 - limits.gap_m3), limits.lowest.start_m3)
        return Levels(start_m3, stop_m3)

    def _clear_m3(self, pump: str, limits: SetpointLimits) -> tuple[float, float]:
        """Volumes safely below and above the water, with the tank's pumps in their usual order."""
        own = [other for other, each in self.limits.items() if each.tank == limits.tank]
        own.sort(key=lambda other: -self.limits[other].usual.start_m3)
        middle_m3, clear_m3 = self._stepped_m3[limits.tank], 2 * self._step_m3[limits.tank]
        ahead, stage_m3 = own.index(pump), self._stage_m3[limits.tank]
        behind = len(own) - 1 - ahead
        return middle_m3 - clear_m3 - ahead * stage_m3, middle_m3 + clear_m3 + behind * stage_m3

    async def _place(self, wanted: Callable[[str], Moves]) -> dict[str, str]:
        """Write the levels: first those that widen a pair, so that every pair on the way is safe.

        The levels are read just before each write, or it could undo what someone has just set.
        Returns why each pump's levels did not arrive.
        """
        failed: dict[str, str] = {}
        for apart in (True, False):
            if not (due := [p for p in self.limits if p not in failed and wanted(p)]):
                break
            try:
                shown = await self._read_levels()
            except PlantError as error:
                return dict.fromkeys(due, str(error)) | failed
            failed |= {pump: "its tags are not good" for pump in due if pump not in shown}
            moves = {
                pump: {i: m3 for i, m3 in wanted(pump).items() if not apart or _widens(old, i, m3)}
                for pump, old in shown.items()
                if pump not in failed
            }
            failed |= await self._send({pump: own for pump, own in moves.items() if own})
        return failed

    async def _send(self, moves: Mapping[str, Moves]) -> dict[str, str]:
        if not moves:
            return {}
        pairs, shown = self.ownership.pairs, dict[str, Levels]()
        writes = [(p, i, pairs[p][i], m3) for p, own in moves.items() for i, m3 in own.items()]
        for _, _, level, m3 in writes:
            level.written_m3 = [*(own for own in level.written_m3 if own != m3), m3]
        # Before the write, so that a successor knows of it whenever this process dies.
        self.ownership.note()
        failed = await self._plant.write_levels({p: (m.get(0), m.get(1)) for p, m in moves.items()})
        if failed:
            with suppress(PlantError):
                shown = await self._plant.read_levels()
        for pump, i, level, m3 in writes:
            self._written_s[pump] = self._clock.elapsed_s()
            if pump not in failed or (pump in shown and level.near(m3, shown[pump][i])):
                level.arrived(m3)
            elif pump in shown:
                failed[pump] = _Refusal(self._refusal(pump, i, m3, shown[pump][i], failed[pump]))
        self.ownership.note()
        return failed

    def _refusal(self, pump: str, i: int, sent_m3: float, shown_m3: float, why: str) -> str:
        """Describe what the PLC did with a level. One that it has clamped counts as mpcd's own."""
        level = self.ownership.pairs[pump][i]
        sent = f"a {_WORDS[i]} level of {self._shown(pump, sent_m3)}"
        if level.held_m3 is None or level.near(shown_m3, level.held_m3):
            return f"the PLC rejects {sent} ({why})"
        if (shown_m3 - level.held_m3) * (sent_m3 - shown_m3) > 0:
            level.arrived(shown_m3)
        return f"the PLC turns {sent} into {self._shown(pump, shown_m3)}"


def _widens(old: Levels, i: int, m3: float) -> bool:
    return m3 > old.stop_m3 if i else m3 < old.start_m3


def _is_own(pair: list[Level]) -> bool:
    return any(level.written_m3 for level in pair)
