"""Planning in a process of its own, which can be killed if the solver hangs or crashes."""

import asyncio
import multiprocessing
import signal
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from mpcd.deadline import in_seconds
from mpcd.tuning import tune_process
from mpcd_models.planners import planner
from mpcd_models.problem import Plan, Problem

GRACE_S = 10
"""Past the time limit, before the process is killed."""
START_S = 120
"""For the process to load its solver."""
MOST_PLANS = 100
"""Then the process is replaced, since its memory grows with the plans that it has made."""
EXIT_S = 2
"""For an idle process to leave by itself, which frees Pyomo's semaphore."""


def longest_wait_s(time_limit_s: float) -> float:
    """For a plan, or for word that there will be none."""
    return START_S + time_limit_s + GRACE_S


class PlannerError(Exception):
    """The planner failed, crashed or hung."""


class Worker:
    def __init__(self, method: str) -> None:
        self.method = method
        self._process: BaseProcess | None = None
        self._spawn()

    def _spawn(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, self.method), daemon=True)
        self._process.start()
        self._ready, self._plans = False, 0
        far_end.close()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        if not self._process or not self._process.is_alive() or self._plans >= MOST_PLANS:
            self.close()
            self._spawn()
        self._plans += 1
        try:
            answer = await asyncio.to_thread(self._exchange, problem, time_limit_s)
        except (EOFError, OSError) as error:
            self.close()
            hung = isinstance(error, TimeoutError)
            raise PlannerError(f"the planner {'hung' if hung else 'crashed'}") from None
        if not isinstance(answer, Plan):
            raise PlannerError(f"the planner failed: {answer}")
        return answer

    def _exchange(self, problem: Problem, time_limit_s: float) -> object:
        if not self._ready:
            self._ready = bool(self._receive(START_S))
        self._pipe.send((problem, time_limit_s))
        return self._receive(time_limit_s + GRACE_S)

    def _receive(self, timeout_s: float) -> object:
        if not self._pipe.poll(timeout_s):
            raise TimeoutError
        return self._pipe.recv()

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            self._pipe.close()
            process.join(EXIT_S)
            process.kill()
            process.join()


def _serve(pipe: Connection, method: str) -> None:
    # Ctrl-C reaches the whole process group, but only the daemon decides when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    plan = planner(method)
    try:
        pipe.send(True)
        while True:
            problem, time_limit_s = pipe.recv()
            try:
                answer: Plan | str = plan(problem, in_seconds(time_limit_s))
            except Exception as error:
                answer = f"{type(error).__name__}: {error}"
            pipe.send(answer)
    except (EOFError, BrokenPipeError):
        return
