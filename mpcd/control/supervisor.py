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

from mpcd.control.context import Context
from mpcd.readings import Reading
from mpcd_models.profile import DAY_S, HOUR_S

log = logging.getLogger(__name__)

HANDED_BACK = 0
LAST_BEAT = 32767
"""The count fits a 16-bit register."""
MISSED_BEATS, SHORTEST_TIMEOUT_S = 3, 30
STABLE_S = 2 * HOUR_S
"""Control that fails again sooner than this doubles the wait before the next attempt."""
LONGEST_WAIT_S, LONGEST_RETRY_S = 4 * HOUR_S, HOUR_S
"""The longest waits: after control was lost, and after an attempt that the PLC never followed."""
MOST_FAILURES = 3
"""Control is suspended after this many failures in a day, since each attempt moves pumps."""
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
    """Decides whether mpcd has the pumps, and writes the heartbeat. Times are `Clock.elapsed_s`."""

    def __init__(self, context: Context, on_release: Callable[[], Awaitable[None]]) -> None:
        self._context, self._on_release = context, on_release
        self._control, self._clock = context.site.control, context.clock
        self.mode, self._reason, self._entered_s = Mode.READY, "", self._clock.elapsed_s()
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
        """Move on after a reading. `remote` is whether the PLC follows, if a tag tells."""
        waited_s = self._clock.elapsed_s() - self._entered_s
        overdue = self.mode is Mode.IN_CONTROL or waited_s >= self._control.answer_within
        if not veto and self.held and remote is False and overdue:
            veto = Veto(Cause.PLANT, NOT_FOLLOWING)
        if veto:
            await self.hand_back(veto)
        elif self.mode is Mode.REQUESTED and remote:
            self._confirm()
        elif self.mode is Mode.BLOCKED and self._wait_s:
            wait = f"waiting for {self._wait_s / 60:.3g} min without a fault"
            self._enter(Mode.SETTLING, f"{wait}, after: {self._reason}")
        elif self.mode is Mode.BLOCKED or (self.mode is Mode.SETTLING and waited_s >= self._wait_s):
            self._wait_s = 0.0
            self._enter(Mode.READY, "a new plan is being made")

    def follow(self, plan_ends_s: float) -> None:
        """A plan's setpoints have all arrived, and hold until then. The next beat tells the PLC."""
        self._plan_ends_s = plan_ends_s

    async def beat(self, confirmable: bool) -> Veto | None:
        """Write the heartbeat, or return why not. `confirmable`: the PLC has a `remote` tag."""
        if not self.may_write:
            return None
        if self._clock.elapsed_s() > self._plan_ends_s:
            return Veto(Cause.LINK, "the plan is out of date")
        if not self.held:
            self._tried = True
            self._enter(Mode.REQUESTED, "waiting for the PLC to follow")
        self._count, self._beat_s = self._count % LAST_BEAT + 1, self._clock.elapsed_s()
        if fault := await self._context.plant.beat(self._count):
            return Veto(Cause.PLANT, f"heartbeat: {fault}")
        if self.mode is Mode.REQUESTED and not confirmable:
            self._confirm()
        return None

    def _confirm(self) -> None:
        log.info("taking control")
        self._context.note("authority", in_control=True, reason="setpoints are in place")
        self._enter(Mode.IN_CONTROL, "")

    async def hand_back(self, veto: Veto, attempt: bool = False) -> None:
        """Give the pumps to the PLC. If it cannot be told, it will miss the heartbeat.

        With `attempt`, control was being taken, and that counts as a failure too.
        """
        if self.mode is Mode.STOPPED:
            return
        held, (cause, reason) = self.held, veto
        self._wait_s = self._wait_after(cause, failed=held or (attempt and self.mode is Mode.READY))
        if self.mode is Mode.IN_CONTROL:
            self._context.note("authority", in_control=False, reason=reason)
        self._enter(Mode.BLOCKED, reason)
        if reason == NOT_FOLLOWING:
            self._context.alarms.set("plc", {"": reason})
        if held:
            level = logging.INFO if cause is Cause.OPERATOR else logging.WARNING
            log.log(level, "handing control back to the PLC: %s", reason)
            if cause is not Cause.OPERATOR:
                self._context.note("fallback", "plc", reason=reason)
            await self._context.plant.beat(HANDED_BACK)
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
        """Hand back for good. With no reason, leave the pumps as they are for a successor."""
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
                reason = "it carries on with the changed site"
                self._context.note("authority", in_control=True, reason=reason)

    def _enter(self, mode: Mode, reason: str) -> None:
        if (mode, reason) != (self.mode, self._reason) and self._control.mode == "control":
            self._context.note("supervisor", state=mode.value, reason=reason)
        if mode is not self.mode:
            self._entered_s = self._clock.elapsed_s()
        self.mode, self._reason = mode, reason


class Suspension:
    """A hand-back that lasts until an operator turns the enable tag off and on.

    On a site without that tag, a reload or a restart ends it.
    """

    def __init__(self, context: Context) -> None:
        self._context, tags = context, context.site.file.opcua
        self._has_enable = not tags or bool(tags.enable)
        self._failures_s: list[float] = []
        before = context.journal.latest("suspension") if self._has_enable else []
        self.reason: str = before[0].fields["reason"] if before else ""
        """Empty while control is not suspended."""

    def see(self, reading: Reading) -> None:
        if reading.enabled is False:
            self._failures_s = []
            self._set("")
        self._raise_alarm()

    def begin(self, reason: str) -> None:
        self._set(self.reason or reason)
        self._raise_alarm()

    def count_failure(self, reason: str) -> None:
        """Control was lost because the plant did not do as it was told."""
        now_s = self._context.clock.elapsed_s()
        self._failures_s = [*(s for s in self._failures_s if now_s - s < DAY_S), now_s]
        if len(self._failures_s) >= MOST_FAILURES:
            self.begin(f"control has failed {MOST_FAILURES} times in a day, last because {reason}")

    def _set(self, reason: str) -> None:
        if reason != self.reason:
            self.reason = reason
            self._context.note("suspension", reason=reason)

    def _raise_alarm(self) -> None:
        until = "the enable tag is turned off and on" if self._has_enable else "mpcd is reloaded"
        text = f"{self.reason}; the PLC has the pumps until {until}"
        self._context.alarms.set("suspended", {"": text} if self.reason else {})
