"""Time, real or simulated. The daemon knows it only through a `Clock`."""

import asyncio
import heapq
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count
from time import monotonic
from typing import Protocol

from apscheduler.schedulers.asyncio import AsyncIOScheduler

JUMP_S = 5

Job = Callable[[], Awaitable[object]]


class Clock(Protocol):
    def now(self) -> datetime: ...

    def elapsed_s(self) -> float:
        """Seconds from any origin. Unlike `now`, it does not jump when the clock is set."""

    def at(self, time: datetime, job: Job) -> None: ...

    def every(self, period_s: float, first: datetime, job: Job) -> None: ...

    async def run(self, stop: asyncio.Event) -> None:
        """Run the jobs until `stop` is set. Cancelling this also cancels the jobs under way."""


def stop_event() -> asyncio.Event:
    """An event for `Clock.run` that SIGTERM and Ctrl-C set."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


class JumpWatch:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._offset_s = clock, clock.now().timestamp() - clock.elapsed_s()

    def jump_s(self) -> float:
        """By how much the clock has been set since the last call; 0 if hardly at all."""
        before_s = self._offset_s
        self._offset_s = self._clock.now().timestamp() - self._clock.elapsed_s()
        return round(self._offset_s - before_s, 3) if abs(self._offset_s - before_s) > JUMP_S else 0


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
        with suppress(asyncio.CancelledError):  # APScheduler would log it as an error
            await task

    async def run(self, stop: asyncio.Event) -> None:
        self._scheduler.start()
        jumps = JumpWatch(self)
        try:
            while not stop.is_set():
                with suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await stop.wait()
                if jump_s := jumps.jump_s():
                    self._follow_jump(timedelta(seconds=jump_s))
            # A shutdown would cancel a job halfway through its writes, so they finish first.
            self._scheduler.pause()
            await asyncio.gather(*self._running, return_exceptions=True)
        finally:
            self._scheduler.shutdown(wait=False)
            for task in self._running:
                task.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)

    def _follow_jump(self, jump: timedelta) -> None:
        """Reschedule the jobs, or after a jump back the heartbeat would wait for the old time."""
        for job in self._scheduler.get_jobs():
            if period := getattr(job.trigger, "interval", None):
                first = self.now() + (job.trigger.start_date - self.now()) % period
                job.reschedule("interval", seconds=period.total_seconds(), start_date=first)
            else:
                job.reschedule("date", run_date=job.next_run_time + min(jump, timedelta(0)))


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
        """Run the jobs until `stop` is set or the clock ends. A job due at the end does not run."""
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
