"""Work for a second core, which ends with its caller."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVar, cast

from mpcd.child import Child, ChildError

A = TypeVar("A")
T = TypeVar("T")


@contextmanager
def on_another_core(work: Callable[[A], T], argument: A) -> Iterator[Callable[[], T]]:
    """Yields the way to wait for the result. If the process has died, that does the work itself."""
    with closing(Child()) as child:
        child.begin(work, argument)

        def result() -> T:
            with suppress(ChildError):
                return cast(T, child.result())
            return work(argument)

        yield result
