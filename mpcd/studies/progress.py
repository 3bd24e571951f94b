"""How a long study tells its caller where it is."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpcd.site.site import Site
from mpcd_adapters.journal import Recorder
from mpcd_models.problem import Deadline


class Progress:
    """Shows nothing. The command line has a subclass for the terminal."""

    def say(self, news: str) -> None:
        """A line for whoever is waiting."""

    @contextmanager
    def search(self, end: float, news: str | None) -> Iterator[Deadline]:
        """Around a search that is due at `end`, by the monotonic clock, or sooner if asked."""
        yield lambda: end - time.monotonic()

    @contextmanager
    def cycles(self, site: Site, span_s: int) -> Iterator[Recorder]:
        """Around a closed loop, whose records go to the recorder."""
        yield lambda _: None


SILENT = Progress()
