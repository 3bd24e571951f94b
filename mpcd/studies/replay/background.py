"""Work for a second core, which ends with its caller."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar, cast

from mpcd.tuning import tune_child

A = TypeVar("A")
T = TypeVar("T")


@contextmanager
def on_another_core(work: Callable[[A], T], argument: A) -> Iterator[Callable[[], T]]:
    """Yields the way to wait for the result. If the process has died, that does the work itself."""
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(far_end, work, argument), daemon=True)
    process.start()
    far_end.close()

    def result() -> T:
        with suppress(EOFError, OSError):
            return cast(T, pipe.recv())
        return work(argument)

    try:
        yield result
    finally:
        pipe.close()
        process.kill()
        process.join()


def _serve(pipe: Connection, work: Callable[[A], T], argument: A) -> None:
    tune_child()
    with suppress(BrokenPipeError):
        pipe.send(work(argument))
