"""Who has the pumps. The daemon asks for them with a heartbeat; the PLC keeps the last word."""

import logging
from collections.abc import Callable, Iterable
from datetime import datetime

from mpcd.clock import Clock
from mpcd.readings import PlantLink
from mpcd_adapters.journal import Record

log = logging.getLogger(__name__)

HANDED_BACK = 0
LAST_BEAT = 32767
"""The count fits a 16-bit register."""


class Authority:
    def __init__(
        self, plant: PlantLink, clock: Clock, record: Callable[[Iterable[Record]], None]
    ) -> None:
        self._plant, self._clock, self._record = plant, clock, record
        self._trusted_until: datetime | None = None
        self._count = HANDED_BACK

    @property
    def held(self) -> bool:
        return self._trusted_until is not None

    async def claim(self, until: datetime) -> str | None:
        """For a plan whose setpoints have all arrived. Returns what went wrong, if anything."""
        if not self.held:
            log.info("taking control")
            self._note(True, "setpoints are in place")
        self._trusted_until = until
        return await self.beat()

    async def beat(self) -> str | None:
        if self._trusted_until is None:
            return None
        fault: str | None = "the plan is out of date"
        if self._clock.now() <= self._trusted_until:
            self._count = self._count % LAST_BEAT + 1
            fault = await self._plant.beat(self._count)
            fault = fault and f"heartbeat: {fault}"
        if fault:
            await self.hand_back(fault)
        return fault

    async def hand_back(self, reason: str) -> None:
        """If the PLC cannot be told, it takes over when it misses the heartbeat."""
        if self.held:
            self._trusted_until = None
            log.warning("handing control back to the PLC: %s", reason)
            self._note(False, reason)
            await self._plant.beat(HANDED_BACK)

    def _note(self, held: bool, reason: str) -> None:
        fields = {"in_control": held, "reason": reason}
        self._record([Record(self._clock.now(), "authority", "", fields)])
