"""The daemon's care of its journal: catching up, trimming, checking, and alarms about it.

The work is done a slice at a time, so that the heartbeat never waits for it.
"""

import asyncio
import logging
import math
import sqlite3
from datetime import UTC, datetime, timedelta
from pathlib import Path

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_adapters.journal_file import compact
from mpcd_models.profile import DAY_S, HOUR_S

log = logging.getLogger(__name__)

MENDING_PAUSE_S, CHECKING_PAUSE_S = 0.05, 1
"""The pauses between slices of work. With nothing to do, the pause is `control.sample`."""


def keep_journal(site: Site, clock: Clock, journal: Journal, alarms: Alarms) -> None:
    """Schedule the job that looks after the journal."""
    keeper = _Keeper(site, clock, journal, alarms)
    clock.at(clock.now(), keeper.alarm)
    clock.at(clock.now() + timedelta(seconds=site.control.sample), keeper.work)


class _Keeper:
    def __init__(self, site: Site, clock: Clock, journal: Journal, alarms: Alarms) -> None:
        self._site, self._clock, self._journal, self._alarms = site, clock, journal, alarms
        self._oldest_kept, self._hour_ends_s = clock.now(), -math.inf
        self._may_compact = False

    async def work(self) -> None:
        pause_s = self._site.control.sample
        try:
            pause_s = await self._slice() or pause_s
            await self.alarm()
        finally:
            self._clock.at(self._clock.now() + timedelta(seconds=pause_s), self.work)

    async def _slice(self) -> float | None:
        """Returns the pause before the next, if there is more to do."""
        journal, clock = self._journal, self._clock
        if clock.elapsed_s() >= self._hour_ends_s:
            self._oldest_kept = oldest_kept(journal, clock.now(), self._site.file.journal.keep)
            self._hour_ends_s, self._may_compact = clock.elapsed_s() + HOUR_S, True
        if journal.catch_up() | journal.trim(self._oldest_kept):
            return MENDING_PAUSE_S
        if self._may_compact and journal.path and journal.should_compact:
            self._may_compact = False
            await _compact(journal.path)
            return MENDING_PAUSE_S
        return CHECKING_PAUSE_S if journal.check_more() else None

    async def alarm(self) -> None:
        journal, texts = self._journal, []
        if journal.trouble:
            texts.append(f"the journal cannot be written ({journal.trouble}); control goes on")
        if names := ", ".join(path.name for path in journal.damaged_files):
            cure = f"{names} is still being read" if journal.salvaging else f"move {names} away"
            texts.append(f"the journal was damaged, and some records may be lost; {cure}")
        self._alarms.set("journal", {"": "; ".join(texts)} if texts else {})


def oldest_kept(journal: Journal, now: datetime, keep_s: float) -> datetime:
    """The age limit. Days with no cycle do not count, or a wrong clock could wipe the journal."""
    day = timedelta(days=1)
    while keep_s >= DAY_S and (cycles := journal.span("cycle", now)):
        now, keep_s = (now if now - cycles[1] < day else cycles[1]) - day, keep_s - DAY_S
    return datetime.fromtimestamp(max(now.timestamp() - keep_s, 0), UTC)


async def _compact(path: Path) -> None:
    """Rewrite the file in a thread, while new records wait. A stop or a reload breaks it off."""
    db = sqlite3.connect(path, check_same_thread=False)
    log.info("rewriting the journal, to give its unused room back to the disk")
    try:
        await asyncio.to_thread(compact, db)
    except asyncio.CancelledError:
        db.interrupt()
        raise
    except sqlite3.Error as error:
        log.warning("the journal keeps its size for now: %s", error)
    db.close()
