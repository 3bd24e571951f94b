"""`mpcd run SITE` as a process whose clock the test moves: fast_daemon.py SITE TIME ERROR_S

Before time passes it prints the true time that it wants, and reads back by how much its clock is
now wrong. Timeouts on sockets and processes stay real.
"""

import asyncio
import sys
from datetime import UTC, datetime

from mpcd.tuning import tune_process


class Lockstep:
    true_s = error_s = 0.0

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
                await self._pass_time(due_s)
                continue
            entry[0] += period_s
            if not period_s:
                self._jobs.remove(entry)
            await job()

    async def _pass_time(self, until_s):
        print(until_s, flush=True)
        error_s = float(await asyncio.to_thread(sys.stdin.readline))
        jump_s, Lockstep.error_s, Lockstep.true_s = error_s - self.error_s, error_s, until_s
        for entry in self._jobs:
            if jump_s and entry[1]:
                entry[0] = until_s + (entry[0] - jump_s - until_s) % entry[1]


if __name__ == "__main__":
    tune_process()
    from mpcd import cli, daemon, worker
    from mpcd.commands import run

    Lockstep.true_s, Lockstep.error_s = map(float, sys.argv[2:])
    run.WallClock = Lockstep
    daemon.FEED_EVERY_S, worker.GRACE_S = 1800, 4
    sys.argv[1:] = ["run", sys.argv[1]]
    cli.main()
