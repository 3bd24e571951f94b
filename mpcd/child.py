"""A process that does part of mpcd's work, and can be killed.

It is a new interpreter. Unlike one of `multiprocessing`, it does not import the caller's script.
"""

import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from mpcd.tuning import tune_process

_PROGRAM = "import sys; sys.path[:] = sys.argv[2:]; from mpcd.child import main; main()"


class Child:
    def __init__(self, serve: Callable[[Connection], None]) -> None:
        """`serve` is called there, with its end of `pipe`. It must be importable."""
        self.pipe, far_end = Pipe()
        with far_end:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, str(far_end.fileno()), *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                pass_fds=[far_end.fileno()],
            )
        self.pipe.send(serve)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.pipe.close()


def main() -> None:
    # Ctrl-C reaches the whole process group, but only the parent decides when to stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    with suppress(EOFError, ConnectionError), Connection(int(sys.argv[1])) as pipe:
        pipe.recv()(pipe)
