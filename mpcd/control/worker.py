"""Planning in a process of its own, which can be killed if the solver hangs or crashes."""

import asyncio
import gc
import mmap
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol

from mpcd.child import Child
from mpcd.control.deadline import in_seconds
from mpcd.tuning import release_memory
from mpcd_models.planners import planner
from mpcd_models.problem import Plan, Planner, Problem

GRACE_S = 10
"""Past the time limit, before the process is killed."""
START_S = 120
"""For the process to load its solver."""
PLANS_BETWEEN_SWEEPS = 6
"""To search the kept Pyomo models for garbage takes a quarter as long as a plan."""
MOST_GROWTH_MB = 100
"""Since its first plan. Then the process is replaced, at the cost of what it has measured."""


def longest_wait_s(time_limit_s: float) -> float:
    """For a plan, or for word that there will be none."""
    return START_S + time_limit_s + GRACE_S


class PlannerError(Exception):
    """The planner failed, crashed or hung."""


class Planning(Protocol):
    """Where the control cycle gets its plans."""

    method: str

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        """Raises `PlannerError`."""


class InProcess:
    """Where no process may be started. A solver that hangs or crashes takes the caller along."""

    def __init__(self, method: str) -> None:
        self.method, self._planner = method, planner(method)

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        return _plan_of(await asyncio.to_thread(_answer, self._planner, problem, time_limit_s))

    def close(self) -> None:
        pass


class Worker:
    def __init__(self, method: str) -> None:
        self.method = method
        self._child: Child | None = None
        self._spawn()

    def _spawn(self) -> None:
        self._child = Child(partial(_serve, self.method))
        self._pipe, self._ready = self._child.pipe, False
        self._sizes_mb: list[float] = []
        """After its first plan, and after its last."""

    @property
    def pid(self) -> int | None:
        return self._child.process.pid if self._child else None

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        grown = self._sizes_mb and self._sizes_mb[-1] - self._sizes_mb[0] > MOST_GROWTH_MB
        if not self._child or self._child.process.poll() is not None or grown:
            self.close()
            self._spawn()
        try:
            answer = await asyncio.to_thread(self._exchange, problem, time_limit_s)
        except (EOFError, OSError) as error:
            self.close()
            hung = isinstance(error, TimeoutError)
            raise PlannerError(f"the planner {'hung' if hung else 'crashed'}") from None
        return _plan_of(answer)

    def _exchange(self, problem: Problem, time_limit_s: float) -> object:
        if not self._ready:
            self._ready = bool(self._receive(START_S))
        self._pipe.send((problem, time_limit_s))
        answer, size_mb = self._receive(time_limit_s + GRACE_S)
        self._sizes_mb[1:] = [size_mb]
        return answer

    def _receive(self, timeout_s: float) -> Any:
        if not self._pipe.poll(timeout_s):
            raise TimeoutError
        return self._pipe.recv()

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.close()


def _serve(method: str, pipe: Connection) -> None:
    plan = planner(method)
    import_module("mpcd_models.planners.tables.planning")  # or the first plan would wait for SciPy
    pipe.send(True)
    for plans in count():
        pipe.send((_answer(plan, *pipe.recv()), _size_mb()))
        if not plans % PLANS_BETWEEN_SWEEPS:
            release_memory()
        if not plans:
            gc.freeze()  # the solver's modules are loaded by now, and need not be searched again


def _size_mb() -> float:
    """Resident, where the system tells."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
    return 0.0


def _answer(plan: Planner, problem: Problem, time_limit_s: float) -> Plan | str:
    """A failure is put in words, since not every exception can cross a pipe."""
    try:
        return plan(problem, in_seconds(time_limit_s))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _plan_of(answer: object) -> Plan:
    if not isinstance(answer, Plan):
        raise PlannerError(f"the planner failed: {answer}")
    return answer
