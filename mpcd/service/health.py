"""Whether the control loop is alive, for systemd's watchdog and the status page."""

import logging
from collections.abc import Sequence

from mpcd.control.clock import Clock
from mpcd.control.worker import longest_wait_s
from mpcd.site.site import Site
from mpcd_adapters.journal import Record
from mpcd_adapters.systemd import notify

log = logging.getLogger(__name__)


class Health:
    """The loop is alive while its cycles come to an end, even a bad one.

    A restart would not bring back a lost SCADA server, so that is left to the alerts.
    """

    def __init__(self, site: Site, clock: Clock) -> None:
        self._clock, self._last_cycle_s = clock, clock.elapsed_s()
        self._patience_s = site.step_s + longest_wait_s(site.control.time_limit)

    def observe(self, records: Sequence[Record]) -> None:
        for record in records:
            if record.kind == "cycle":
                self._last_cycle_s = self._clock.elapsed_s()
                notify(STATUS=f"Cycle at {record.time:%H:%M} UTC: {record.fields['error'] or 'ok'}")

    @property
    def _waited_s(self) -> float:
        return self._clock.elapsed_s() - self._last_cycle_s

    @property
    def alive(self) -> bool:
        return self._waited_s <= self._patience_s

    async def report(self) -> None:
        if self.alive:
            notify(WATCHDOG=1)
        else:
            log.error("no cycle has ended for %.0f s; leaving it to the watchdog", self._waited_s)
