"""A clock for a daemon in another process, which the test moves.

Before time passes it sends the true time that it wants, and hears back by how much its clock is
now wrong. Timeouts on sockets and processes stay real.
"""

import asyncio
from datetime import UTC, datetime

from forks import plan_in_process
from mpcd.control import worker
from mpcd.service import daemon, run


async def received(pipe):
    """None once the other end has gone."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(pipe, readable.set)
    try:
        await readable.wait()
        return pipe.recv()
    except (EOFError, ConnectionError):
        return None
    finally:
        loop.remove_reader(pipe)


class Lockstep:
    """A reload makes a new clock, so the time is kept by the class."""

    pipe, true_s, error_s = None, 0.0, 0.0

    def __init__(self):
        self._jobs = []

    def now(self):
        return datetime.fromtimestamp(self.true_s + self.error_s, UTC)

    def elapsed_s(self):
        return self.true_s

    def at(self, time, job):
        self.every(0, time, job)

    def every(self, period_s, first, job):
        self._jobs.append([first.timestamp() - self.error_s, period_s, job])

    async def run(self, stop):
        while not stop.is_set():
            entry = min(self._jobs, key=lambda entry: entry[0])
            due_s, period_s, job = entry
            if due_s > self.true_s:
                passing = asyncio.ensure_future(self._pass_time(due_s))
                try:
                    await asyncio.shield(passing)
                finally:
                    await passing  # or after a reload, each answer would be to the last question
                continue
            entry[0] += period_s
            if not period_s:
                self._jobs.remove(entry)
            await job()

    async def _pass_time(self, until_s):
        self.pipe.send(until_s)
        error_s = await received(self.pipe)
        jump_s, Lockstep.error_s, Lockstep.true_s = error_s - self.error_s, error_s, until_s
        for entry in self._jobs:
            if jump_s and entry[1]:
                entry[0] = until_s + (entry[0] - jump_s - until_s) % entry[1]


def install(pipe, true_s, error_s, planner_process):
    """In the daemon's process, before `mpcd run`."""
    Lockstep.pipe, Lockstep.true_s, Lockstep.error_s = pipe, true_s, error_s
    run.WallClock = Lockstep
    daemon.FEED_EVERY_S, worker.GRACE_S = 1800, 4
    if not planner_process:
        plan_in_process()
