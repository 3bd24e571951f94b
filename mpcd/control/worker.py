"""Planning in a process of its own, which can be killed if the solver hangs or crashes."""

import asyncio
import gc
import mmap
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Protocol

from mpcd.child import Child, ChildError
from mpcd.control.deadline import in_seconds
from mpcd.tuning import release_memory
from mpcd_models.planners import planner
from mpcd_models.problem import Plan, Planner, Problem

GRACE_S = 10
"""How long the planner may overrun its time limit before its process is killed."""
START_S = 120
"""How long a new process may take to load its solver."""
PLANS_BETWEEN_SWEEPS = 6
"""Garbage is not collected after every plan, since that takes a quarter as long as the plan."""
MOST_GROWTH_MB = 100
"""A process that has grown by this much since its first plan is replaced."""


def longest_wait_s(time_limit_s: float) -> float:
    """The longest that a cycle can wait for a plan, or to learn that there will be none."""
    return START_S + time_limit_s + GRACE_S


class PlannerError(Exception):
    """The planner failed, crashed or hung."""


class Planning(Protocol):
    """Where the control cycle gets its plans."""

    method: str

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        """Raises `PlannerError`."""


class InProcess:
    """Plans in a thread. A solver that hangs or crashes takes the caller with it."""

    def __init__(self, method: str) -> None:
        self.method, self._planner = method, planner(method)

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        try:
            return await asyncio.to_thread(_answer, self._planner, problem, time_limit_s)
        except Exception as error:
            raise PlannerError(f"the planner failed: {type(error).__name__}: {error}") from None

    def close(self) -> None:
        pass


class Worker:
    """Plans in a child process, which is replaced if it hangs, crashes or keeps growing."""

    def __init__(self, method: str) -> None:
        self.method = method
        self._spawn()

    def _spawn(self) -> None:
        self._child = Child()
        self._child.begin(_load, self.method)
        self._loaded, self._plans = False, 0
        self._first_mb = self._last_mb = 0.0

    @property
    def pid(self) -> int:
        return self._child.process.pid

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        grown = self._plans and self._last_mb - self._first_mb > MOST_GROWTH_MB
        if grown or self._child.process.poll() is not None:
            self.close()
            self._spawn()
        try:
            return await asyncio.to_thread(self._ask, problem, time_limit_s)
        except ChildError as error:
            raise PlannerError(f"the planner {error}") from None

    def _ask(self, problem: Problem, time_limit_s: float) -> Plan:
        child, task = self._child, (self.method, problem, time_limit_s)
        if not self._loaded:
            self._loaded = True
            child.result(START_S)
        plan: Plan
        plan, self._last_mb = child.call(_with_size, *task, timeout_s=time_limit_s + GRACE_S)
        if not self._plans % PLANS_BETWEEN_SWEEPS:
            child.begin(release_memory)
        if not self._plans:
            self._first_mb = self._last_mb
            child.begin(gc.freeze)  # the solver's modules are loaded by now, and are no garbage
        self._plans += 1
        return plan

    def close(self) -> None:
        self._child.close()


_kept_planner = cache(planner)
"""The child process's planner, which keeps its solver's models from plan to plan."""


def _load(method: str) -> None:
    _kept_planner(method)
    import_module("mpcd_models.planners.tables.planning")  # or the first plan would wait for SciPy


def _answer(plan: Planner, problem: Problem, time_limit_s: float) -> Plan:
    return plan(problem, in_seconds(time_limit_s))


def _with_size(method: str, problem: Problem, time_limit_s: float) -> tuple[Plan, float]:
    """The plan, and the resident size of this process in MB, or 0 where the system has none."""
    plan, pages = _answer(_kept_planner(method), problem, time_limit_s), 0
    with suppress(OSError):
        pages = int(Path("/proc/self/statm").read_text().split()[1])
    return plan, pages * mmap.PAGESIZE / 1e6
