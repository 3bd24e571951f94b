"""The daemon's jobs that keep prices up to date. No cycle waits for them."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from mpcd.control.clock import Clock
from mpcd.control.prices import KnownPrices
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.feeds import TIMEOUT_S
from mpcd_models.errors import InputError
from mpcd_models.published import NOTHING, Published

LOOK_EVERY_S = 60


class _WatchedFile:
    def __init__(self, site: Site, key: SeriesKey) -> None:
        self._site, self._key = site, key
        self._path = site.path.parent / (site.series[key].file or "")
        self._stamp: object = None
        self._series = NOTHING
        self._job: asyncio.Future[Published] | None = None

    async def fetch(self) -> Published:
        """A share that hangs ties up one thread, and not one more at each look."""
        self._job = job = self._job or asyncio.ensure_future(asyncio.to_thread(self._read))
        await asyncio.wait([job], timeout=TIMEOUT_S)
        if not job.done():
            raise InputError(f"{self._path}: not read within {TIMEOUT_S} s")
        self._job = None
        return job.result()

    def _read(self) -> Published:
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from None
        if (stamp := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._stamp:
            self._series, self._stamp = self._site.price_sources.read_file(self._key), stamp
        return self._series


def watch_prices(site: Site, clock: Clock, known: KnownPrices) -> None:
    async def look(key: SeriesKey, fetch: Callable[[], Awaitable[Published]]) -> None:
        try:
            known.take(key, await fetch())
        except InputError as error:
            known.fail(key, str(error))

    async def judge() -> None:
        known.raise_alarms()

    feeds, now = site.price_sources.open_feeds(), clock.now()
    for key, section in site.series.items():
        if section.file or section.url:
            job = partial(look, key, (feeds.get(key) or _WatchedFile(site, key)).fetch)
            period_s = section.every if section.url else LOOK_EVERY_S
            clock.at(now, job)
            clock.every(period_s, now + timedelta(seconds=period_s), job)
    if site.series:
        # Not before the first answers are in.
        clock.every(LOOK_EVERY_S, now + timedelta(seconds=TIMEOUT_S + 5), judge)
