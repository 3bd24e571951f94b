"""Starting and stopping pumps through the levels at which the PLC does so itself.

To start a pump, its start level is put just above the water, and to stop one its stop level just
below. Once it has switched, its levels go back as near to the usual ones as will leave it so. They
are at all times inside the site's limits and a gap apart, so mpcd may die at any moment.
"""

from collections.abc import Mapping

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.control.guard.reach import reach_m3
from mpcd.readings import LevelLink, Reading
from mpcd.site.level_setpoints import Levels, SetpointLimits
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record, Recorder

STEP = 0.1
"""Of the band. The setpoints follow the level in such steps, and keep two of them away."""
STAGE = 0.02
"""Of the band: between the levels of two pumps, so that the PLC would switch them one by one."""
STALE_SAMPLES = 2
"""For so long after a write, a reading may still show the setpoints from before it."""


class LevelSteering:
    def __init__(
        self, site: Site, plant: LevelLink, clock: Clock, record: Recorder, alarms: Alarms
    ) -> None:
        self._plant, self._clock, self._record, self._alarms = plant, clock, record, alarms
        self._limits, self._stale_s = site.file.setpoint_limits, STALE_SAMPLES * site.control.sample
        steps_m3 = (2 * reach_m3(site)[0]).clip(STEP * site.plant.band_m3)
        self._step_m3 = dict(zip(site.plant.tank_names, steps_m3.tolist(), strict=True))
        self._stage_m3 = {tank.name: STAGE * tank.band_m3 for tank in site.plant.tanks}
        self._volume_m3: dict[str, float] = {}
        self._stepped_m3: dict[str, float] = {}
        self._running: dict[str, bool] = {}
        self._placed: dict[str, Levels] = {}
        self._written_s: dict[str, float] = {}
        self._moved: set[str] = set()
        """Pumps whose usual levels mpcd has yet to put back."""
        self.pending: dict[str, bool] = {}
        """Switches that have not shown yet. Any other switch is the PLC's own."""

    def recall(self, journal: Journal) -> None:
        moved = (r.name for r in journal.latest("level_setpoints") if not r.fields["restored"])
        self._moved = self._limits.keys() & moved

    def see(self, best: Reading, raw: Reading) -> None:
        """The PLC goes by the level that its sensor shows, believed or not."""
        self._volume_m3 = best.volume_m3 | raw.volume_m3
        for tank, m3 in self._volume_m3.items():
            if abs(m3 - self._stepped_m3.setdefault(tank, m3)) > self._step_m3[tank]:
                self._stepped_m3[tank] = m3
        self._running |= {pump: bool(setting) for pump, setting in best.settings.items()}
        self._await(self.pending, but_for=best.unavailable)
        for pump, shown in raw.level_setpoints.items():
            if pump not in self._placed or self._changed_by_others(pump, shown):
                self._placed[pump] = shown

    def _changed_by_others(self, pump: str, shown: Levels) -> bool:
        fresh = self._clock.elapsed_s() - self._written_s.get(pump, -self._stale_s) >= self._stale_s
        apart_m3 = max(abs(a - b) for a, b in zip(shown, self._placed[pump], strict=True))
        return fresh and apart_m3 > self._limits[pump].push_m3

    def _await(self, wanted: Mapping[str, bool], but_for: Mapping[str, str]) -> None:
        """A start is dropped if the pump becomes unavailable, or it would start when reset."""
        self.pending = {
            pump: on
            for pump, on in wanted.items()
            if on != self._running.get(pump) and not (on and pump in but_for)
        }

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        """As `PlantLink.write`."""
        self._await(self.pending | {pump: bool(s) for pump, s in settings.items()}, but_for={})
        failed = await self.keep()
        return dict.fromkeys(settings, failed) if failed else {}

    async def keep(self) -> str | None:
        """With each reading in control. Returns why a setpoint did not arrive, if one did not."""
        failed = await self._place({pump: self._levels(pump) for pump in self._limits})
        return "; ".join(f"levels of {pump}: {why}" for pump, why in failed.items()) or None

    async def restore(self) -> None:
        """Only what mpcd has moved: after that, the levels are the operators' to change."""
        self.pending = {}
        failed = await self._place({pump: self._limits[pump].usual for pump in sorted(self._moved)})
        for pump in sorted(self._moved - failed.keys()):
            self._note(pump, self._limits[pump].usual, restored=True)
        self._moved = set(failed)
        texts = {pump: f"lacks its usual levels: {why}" for pump, why in failed.items()}
        self._alarms.set("level_setpoints", texts)

    def _levels(self, pump: str) -> Levels:
        limits = self._limits[pump]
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
        """Well below and above the level, with the tank's pumps in their usual order."""
        own = [other for other, each in self._limits.items() if each.tank == limits.tank]
        own.sort(key=lambda other: -self._limits[other].usual.start_m3)
        middle_m3, clear_m3 = self._stepped_m3[limits.tank], 2 * self._step_m3[limits.tank]
        ahead, stage_m3 = own.index(pump), self._stage_m3[limits.tank]
        behind = len(own) - 1 - ahead
        return middle_m3 - clear_m3 - ahead * stage_m3, middle_m3 + clear_m3 + behind * stage_m3

    async def _place(self, wanted: Mapping[str, Levels]) -> dict[str, str]:
        """Apart first and then together, so that each pair on the way is a sound one too."""
        failed = {pump: "its tags are not good" for pump in wanted if pump not in self._placed}
        due = {p: new for p, new in wanted.items() if self._placed.get(p, new) != new}
        for pump, new in due.items():
            # Before the write, so that a successor knows of it whenever this process dies.
            self._note(pump, new, restored=False)
            self._moved.add(pump)
        for side in (1, -1):
            moves = {}
            for pump in (pump for pump in due if pump not in failed):
                old, new = self._placed[pump], due[pump]
                start_m3 = new.start_m3 if side * (new.start_m3 - old.start_m3) < 0 else None
                stop_m3 = new.stop_m3 if side * (new.stop_m3 - old.stop_m3) > 0 else None
                if (start_m3, stop_m3) != (None, None):
                    moves[pump] = start_m3, stop_m3
            failed |= await self._plant.write_levels(moves) if moves else {}
        for pump, new in due.items():
            self._placed[pump], self._written_s[pump] = new, self._clock.elapsed_s()
            if pump in failed:
                del self._placed[pump]
        return failed

    def _note(self, pump: str, levels: Levels, restored: bool) -> None:
        fields = {**levels._asdict(), "restored": restored}
        self._record([Record(self._clock.now(), "level_setpoints", pump, fields)])
