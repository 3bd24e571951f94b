"""Who has the pumps. The daemon asks for them with a heartbeat; the PLC keeps the last word."""

import logging
from collections.abc import Callable

from mpcd.clock import Clock
from mpcd.readings import PlantLink
from mpcd_adapters.journal import Record, Recorder

log = logging.getLogger(__name__)

HANDED_BACK = 0
LAST_BEAT = 32767
"""The count fits a 16-bit register."""
MISSED_BEATS, SHORTEST_TIMEOUT_S = 3, 30


def plc_timeout_s(sample_s: float) -> int:
    """After this long without a heartbeat, the PLC runs the pumps itself."""
    return int(max(MISSED_BEATS * sample_s, SHORTEST_TIMEOUT_S))


class Authority:
    """Times are the clock's `elapsed_s`."""

    def __init__(
        self, plant: PlantLink, clock: Clock, record: Recorder, on_release: Callable[[], None]
    ) -> None:
        self._plant, self._clock, self._record, self._on_release = plant, clock, record, on_release
        self._trusted_until_s: float | None = None
        self._count, self._beat_s = HANDED_BACK, clock.elapsed_s()

    @property
    def held(self) -> bool:
        return self._trusted_until_s is not None

    @property
    def silent_s(self) -> float:
        return self._clock.elapsed_s() - self._beat_s

    def claim(self, until_s: float) -> None:
        """For a plan whose setpoints have all arrived. The next beat tells the PLC."""
        if not self.held:
            log.info("taking control")
            self._note(True, "setpoints are in place")
        self._trusted_until_s = until_s

    async def beat(self) -> str | None:
        """Returns what went wrong, if anything."""
        if self._trusted_until_s is None or self._clock.elapsed_s() > self._trusted_until_s:
            return "the plan is out of date"
        self._count, self._beat_s = self._count % LAST_BEAT + 1, self._clock.elapsed_s()
        fault = await self._plant.beat(self._count)
        return fault and f"heartbeat: {fault}"

    async def hand_back(self, reason: str, fault: bool = True) -> None:
        """If the PLC cannot be told, it takes over when it misses the heartbeat."""
        self._on_release()
        if self.held:
            self._trusted_until_s = None
            log.warning("handing control back to the PLC: %s", reason)
            self._note(False, reason)
            if fault:
                self._record([Record(self._clock.now(), "fallback", "plc", {"reason": reason})])
            await self._plant.beat(HANDED_BACK)

    def _note(self, held: bool, reason: str) -> None:
        fields = {"in_control": held, "reason": reason}
        self._record([Record(self._clock.now(), "authority", "", fields)])
