"""Work for a second core, which ends with its caller."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import TypeVar, cast

from mpcd.child import Child

A = TypeVar("A")
T = TypeVar("T")


@contextmanager
def on_another_core(work: Callable[[A], T], argument: A) -> Iterator[Callable[[], T]]:
    """Yields the way to wait for the result. If the process has died, that does the work itself."""
    with closing(Child(partial(_serve, work, argument))) as child:

        def result() -> T:
            with suppress(EOFError, OSError):
                return cast(T, child.pipe.recv())
            return work(argument)

        yield result


def _serve(work: Callable[[A], T], argument: A, pipe: Connection) -> None:
    pipe.send(work(argument))
