"""Who has the pumps. The heartbeat locks the PLC's level control out, so each beat is a promise.

READY --a plan's setpoints arrive--> REQUESTED --the PLC follows--> IN_CONTROL
  ^                                      |                              |
  | the wait is over                     +-------- an objection --------+
  |                                      v
SETTLING <------no objection------- BLOCKED            any state --stop--> STOPPED
"""

import logging
import math
from collections.abc import Awaitable, Callable
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.readings import PlantLink
from mpcd.site.schema import ControlSection
from mpcd_adapters.journal import Record, Recorder
from mpcd_models.profile import HOUR_S

log = logging.getLogger(__name__)

HANDED_BACK = 0
LAST_BEAT = 32767
"""The count fits a 16-bit register."""
MISSED_BEATS, SHORTEST_TIMEOUT_S = 3, 30
STABLE_S = 2 * HOUR_S
"""Control that fails again sooner than this doubles the wait before the next attempt."""
LONGEST_WAIT_S, LONGEST_RETRY_S = 4 * HOUR_S, HOUR_S
"""After control was lost, and after an attempt that never moved a pump."""
NOT_FOLLOWING = "the PLC does not follow the setpoints"


def plc_timeout_s(sample_s: float) -> int:
    """After this long without a heartbeat, the PLC runs the pumps itself."""
    return int(max(MISSED_BEATS * sample_s, SHORTEST_TIMEOUT_S))


class Mode(StrEnum):
    READY = auto()
    REQUESTED = auto()
    IN_CONTROL = auto()
    BLOCKED = auto()
    SETTLING = auto()
    STOPPED = auto()


class Cause(Enum):
    OPERATOR = auto()
    """No fault, so control may be taken again at once."""
    LINK = auto()
    """Nothing is wrong with the plant, so only a link that keeps failing has to settle."""
    PLANT = auto()
    DISOBEDIENCE = auto()
    """A fault of the plant that shows only when mpcd commands it."""


class Veto(NamedTuple):
    """Why mpcd may not have the pumps."""

    cause: Cause
    reason: str


class Supervisor:
    """Times are the clock's `elapsed_s`."""

    def __init__(
        self,
        control: ControlSection,
        plant: PlantLink,
        clock: Clock,
        record: Recorder,
        alarms: Alarms,
        on_release: Callable[[], Awaitable[None]],
    ) -> None:
        self._control, self._plant, self._clock = control, plant, clock
        self._record, self._alarms, self._on_release = record, alarms, on_release
        self.mode, self._reason, self._entered_s = Mode.READY, "", clock.elapsed_s()
        self._count, self._beat_s, self._plan_ends_s = HANDED_BACK, -math.inf, -math.inf
        self._failures, self._wait_s = 0, 0.0
        self._tried, self._stopped_in = False, Mode.READY
        self.stopping = False
        """Once it is set, even between two setpoints, only `stop` may write."""

    @property
    def held(self) -> bool:
        """Whether the heartbeat is running."""
        return self.mode in (Mode.REQUESTED, Mode.IN_CONTROL)

    @property
    def may_write(self) -> bool:
        return not self.stopping and (self.held or self.mode is Mode.READY)

    @property
    def lapsed(self) -> bool:
        """Whether the PLC will have missed the heartbeat."""
        silent_s = self._clock.elapsed_s() - self._beat_s
        return self.held and silent_s > plc_timeout_s(self._control.sample)

    async def review(self, veto: Veto | None, remote: bool | None) -> None:
        """With each reading. `remote` is the PLC's word on whether it follows, if it gives one."""
        waited_s = self._clock.elapsed_s() - self._entered_s
        overdue = self.mode is Mode.IN_CONTROL or waited_s >= self._control.answer_within
        if not veto and self.held and remote is False and overdue:
            veto = Veto(Cause.PLANT, NOT_FOLLOWING)
        if veto:
            await self.hand_back(veto)
        elif self.mode is Mode.REQUESTED and remote:
            self._confirm()
        elif self.mode is Mode.BLOCKED and self._wait_s:
            minutes = f"{self._wait_s / 60:.3g} min"
            self._enter(
                Mode.SETTLING, f"waiting for {minutes} without a fault, after: {self._reason}"
            )
        elif self.mode is Mode.BLOCKED or (self.mode is Mode.SETTLING and waited_s >= self._wait_s):
            self._wait_s = 0.0
            self._enter(Mode.READY, "a new plan is being made")

    def follow(self, plan_ends_s: float) -> None:
        """A plan's setpoints have all arrived, and hold until then. The next beat tells the PLC."""
        self._plan_ends_s = plan_ends_s

    async def beat(self, confirmable: bool) -> Veto | None:
        """Returns what went wrong, if anything."""
        if not self.may_write:
            return None
        if self._clock.elapsed_s() > self._plan_ends_s:
            return Veto(Cause.LINK, "the plan is out of date")
        if not self.held:
            self._tried = True
            self._enter(Mode.REQUESTED, "waiting for the PLC to follow")
        self._count, self._beat_s = self._count % LAST_BEAT + 1, self._clock.elapsed_s()
        if fault := await self._plant.beat(self._count):
            return Veto(Cause.PLANT, f"heartbeat: {fault}")
        if self.mode is Mode.REQUESTED and not confirmable:
            self._confirm()
        return None

    def _confirm(self) -> None:
        log.info("taking control")
        self._note(True, "setpoints are in place")
        self._enter(Mode.IN_CONTROL, "")

    async def hand_back(self, veto: Veto, attempt: bool = False) -> None:
        """If the PLC cannot be told, it takes over when it misses the heartbeat.

        With `attempt`, control was being taken, and that counts as a failure too.
        """
        if self.mode is Mode.STOPPED:
            return
        held, (cause, reason) = self.held, veto
        self._wait_s = self._wait_after(cause, failed=held or (attempt and self.mode is Mode.READY))
        if self.mode is Mode.IN_CONTROL:
            self._note(False, reason)
        self._enter(Mode.BLOCKED, reason)
        if reason == NOT_FOLLOWING:
            self._alarms.set("plc", {"": reason})
        if held:
            level = logging.INFO if cause is Cause.OPERATOR else logging.WARNING
            log.log(level, "handing control back to the PLC: %s", reason)
            if cause is not Cause.OPERATOR:
                self._record([Record(self._clock.now(), "fallback", "plc", {"reason": reason})])
            await self._plant.beat(HANDED_BACK)
        await self._on_release()

    def _wait_after(self, cause: Cause, failed: bool) -> float:
        settle_s = self._control.settle
        if cause is Cause.OPERATOR:
            self._failures = 0
            return 0.0
        if not failed:
            # At the start, a plant whose tags are still coming up costs no wait.
            return max(self._wait_s, settle_s if cause is not Cause.LINK and self._tried else 0.0)
        stable = self.held and self._clock.elapsed_s() - self._entered_s >= STABLE_S
        self._failures = 1 if stable else self._failures + 1
        doublings = self._failures - (2 if cause is Cause.LINK else 1)
        if doublings < 0:
            return 0.0
        longest_s = LONGEST_WAIT_S if self.mode is Mode.IN_CONTROL else LONGEST_RETRY_S
        return float(min(settle_s * 2 ** min(doublings, 20), max(longest_s, settle_s)))

    async def stop(self, reason: str | None) -> None:
        """With no reason the pumps are left as they are, for a successor to carry on."""
        if reason:
            await self.hand_back(Veto(Cause.OPERATOR, reason))
        self._stopped_in, self.mode = self.mode, Mode.STOPPED

    def succeed(self, old: "Supervisor") -> None:
        """After a reload, the heartbeat of a supervisor that has stopped in control goes on."""
        if old._stopped_in in (Mode.REQUESTED, Mode.IN_CONTROL):
            self._count, self._beat_s, self._plan_ends_s = old._count, old._beat_s, old._plan_ends_s
            self._failures, self._tried = old._failures, True
            self._enter(old._stopped_in, old._reason)
            self._entered_s = old._entered_s
            if self.mode is Mode.IN_CONTROL:
                self._note(True, "it carries on with the changed site")

    def _enter(self, mode: Mode, reason: str) -> None:
        if (mode, reason) != (self.mode, self._reason) and self._control.mode == "control":
            fields = {"state": mode.value, "reason": reason}
            self._record([Record(self._clock.now(), "supervisor", "", fields)])
        if mode is not self.mode:
            self._entered_s = self._clock.elapsed_s()
        self.mode, self._reason = mode, reason

    def _note(self, held: bool, reason: str) -> None:
        fields = {"in_control": held, "reason": reason}
        self._record([Record(self._clock.now(), "authority", "", fields)])
