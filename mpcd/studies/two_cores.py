"""A search on an EPANET model twice at once. The two trade their best schedules."""

import os
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from queue import SimpleQueue

from mpcd.child import Child
from mpcd_models.errors import InputError
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.schedule import Schedule

WORTH_S = 1.0
"""With less time, the second process would hardly have started."""
OTHER_SEED = 1_000_003


def cores() -> int:
    return len(os.sched_getaffinity(0))


def plan_on_two_cores(method: str, problem: Problem, deadline: Deadline) -> Plan:
    """On one where a search is to repeat exactly, or has a rule that no other process can load."""
    own_rules = any(not type(r).__module__.startswith("mpcd_models.") for r in problem.more_rules)
    suits = method == DEFAULT_METHOD and problem.hydraulics and not problem.effort.iterations
    if own_rules or not suits or cores() < 2 or deadline() < WORTH_S:
        return planner(method)(problem, deadline)
    effort = replace(problem.effort, seed=problem.effort.seed + OTHER_SEED, second=True)
    search = partial(_search, replace(problem, effort=effort), time.monotonic() + deadline())
    with closing(Child(search)) as child, closing(_Partner(child.pipe)) as partner:
        try:
            return planner(method)(_with(problem, partner), deadline)
        finally:
            child.process.kill()


def _search(problem: Problem, end: float, pipe: Connection) -> None:
    """The monotonic clock is the same in every process. A first search that has gone ends this."""
    with closing(partner := _Partner(pipe)), suppress(InputError):
        planner(DEFAULT_METHOD)(
            _with(problem, partner), lambda: partner.heard * (end - time.monotonic())
        )


def _with(problem: Problem, partner: "_Partner") -> Problem:
    return replace(problem, effort=replace(problem.effort, partner=partner))


class _Partner:
    """Threads do the talking, so that neither search ever waits for the other."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self.heard = pipe, True
        self._offers: SimpleQueue[Schedule | None] = SimpleQueue()
        self._theirs: list[Schedule] = []
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._send, self._listen)
        ]
        for thread in self._threads:
            thread.start()

    def offer(self, schedule: Schedule) -> None:
        self._offers.put(schedule)

    def take(self) -> Schedule | None:
        return self._theirs.pop() if self._theirs else None

    def _send(self) -> None:
        with suppress(OSError):
            while schedule := self._offers.get():
                self._pipe.send(schedule)

    def _listen(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._theirs[:] = [self._pipe.recv()]
        self.heard = False

    def close(self) -> None:
        """Once the other process has ended."""
        self._offers.put(None)
        for thread in self._threads:
            thread.join()
