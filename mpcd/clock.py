"""Time, real or simulated. The daemon knows it only through a `Clock`."""

import asyncio
import heapq
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from itertools import count
from time import monotonic
from typing import Protocol

from apscheduler.schedulers.asyncio import AsyncIOScheduler

Job = Callable[[], Awaitable[object]]


class Clock(Protocol):
    def now(self) -> datetime: ...

    def elapsed_s(self) -> float:
        """From any origin. Unlike `now`, it does not jump when the clock is set."""

    def at(self, time: datetime, job: Job) -> None: ...

    def every(self, period_s: float, first: datetime, job: Job) -> None: ...

    async def run(self, stop: asyncio.Event) -> None:
        """Run the jobs until `stop` is set."""


class WallClock:
    def __init__(self) -> None:
        # A late job still runs, once, however many of its times have passed.
        defaults = {"coalesce": True, "misfire_grace_time": None}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)
        self._running: set[asyncio.Future[object]] = set()

    def now(self) -> datetime:
        return datetime.now(UTC)

    def elapsed_s(self) -> float:
        return monotonic()

    def at(self, time: datetime, job: Job) -> None:
        self._scheduler.add_job(self._run_job, "date", [job], run_date=time)

    def every(self, period_s: float, first: datetime, job: Job) -> None:
        self._scheduler.add_job(
            self._run_job, "interval", [job], seconds=period_s, start_date=first
        )

    async def _run_job(self, job: Job) -> None:
        task = asyncio.ensure_future(job())
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        await task

    async def run(self, stop: asyncio.Event) -> None:
        self._scheduler.start()
        await stop.wait()
        # APScheduler would cancel a job halfway through its writes.
        self._scheduler.pause()
        await asyncio.gather(*self._running, return_exceptions=True)
        self._scheduler.shutdown(wait=False)


class SimulatedClock:
    """Jumps from job to job and stands still during each, so a run repeats on any machine."""

    def __init__(self, start: datetime, end: datetime) -> None:
        self._now, self._end = start, end
        self._due: list[tuple[datetime, int, float, Job]] = []
        self._order = count()

    def now(self) -> datetime:
        return self._now

    def elapsed_s(self) -> float:
        return self._now.timestamp()

    def at(self, time: datetime, job: Job) -> None:
        self.every(0, time, job)

    def every(self, period_s: float, first: datetime, job: Job) -> None:
        heapq.heappush(self._due, (first, next(self._order), period_s, job))

    async def run(self, stop: asyncio.Event) -> None:
        """Also ends at the clock's end, without running what is due just then."""
        while self._due and self._due[0][0] < self._end:
            if stop.is_set():
                return
            time, order, period_s, job = heapq.heappop(self._due)
            self._now = max(self._now, time)
            if period_s:
                heapq.heappush(
                    self._due, (time + timedelta(seconds=period_s), order, period_s, job)
                )
            await job()
        self._now = self._end
