"""Calling functions in a second process, which the caller can kill.

The process is a new interpreter. Unlike one of `multiprocessing`, it does not import the caller's
script, so a script needs no `__main__` guard.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from mpcd.tuning import tune_process
from mpcd_models.errors import InputError

_PROGRAM = "import sys; sys.path[:] = sys.argv[2:]; import mpcd.child as c; c.serve(sys.argv[1])"


class ChildError(Exception):
    """Its text is a predicate: "hung", "crashed", or "failed: " and the exception in words."""


class Child:
    """Runs the calls that it is sent, one after another, until it is closed.

    Functions, arguments and results must be picklable.

    Args:
        niceness: From 0 to 19. A higher one leaves more of the processor to other programs.
    """

    def __init__(self, niceness: int = 0) -> None:
        self.pipe, far_end = Pipe()
        self._unanswered = 0
        with far_end:
            self.process = _start(far_end)
        if niceness:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self.process.pid, niceness)

    def begin(self, function: Callable[..., object], *arguments: object) -> None:
        """Send a call, and do not wait for its result."""
        with suppress(OSError):  # `result` reports a process that has died
            self.pipe.send((function, arguments))
        self._unanswered += 1

    def result(self, timeout_s: float | None = None) -> Any:
        """Wait for the result of the last call. A process that hangs is killed."""
        began_s = time.monotonic()
        try:
            while self._unanswered:
                left_s = timeout_s and max(began_s + timeout_s - time.monotonic(), 0)
                if not self.pipe.poll(left_s):
                    raise TimeoutError
                value, failure = self.pipe.recv()
                self._unanswered -= 1
        except (EOFError, OSError) as error:
            self.process.kill()
            self.process.wait()
            raise ChildError("hung" if isinstance(error, TimeoutError) else "crashed") from None
        if failure:
            raise ChildError(f"failed: {failure}")
        return value

    def call(
        self, function: Callable[..., object], *arguments: object, timeout_s: float | None = None
    ) -> Any:
        self.begin(function, *arguments)
        return self.result(timeout_s)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.pipe.close()


def _start(pipe: Connection) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-c", _PROGRAM, str(pipe.fileno()), *map(str, sys.path)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[pipe.fileno()])


def serve(handle: str) -> None:
    """In the child process: answer the calls that come through this pipe, until it closes."""
    # Ctrl-C reaches the whole process group, but only the parent decides when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    with suppress(EOFError, ConnectionError), Connection(int(handle)) as pipe:
        while True:
            pipe.send(_outcome(*pipe.recv()))


def _outcome(function: Callable[..., object], arguments: tuple[object, ...]) -> tuple[object, str]:
    """The result, or else the exception in words, since not every exception can be pickled."""
    try:
        return function(*arguments), ""
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return None, f"{kind}{error}"
