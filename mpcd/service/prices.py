"""The daemon's jobs that keep prices and the weather up to date. No cycle waits for them."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from mpcd.control.clock import Clock
from mpcd.control.prices import KnownPrices
from mpcd.site.price_sources import Found
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.feeds import TIMEOUT_S
from mpcd_models.errors import InputError

LOOK_EVERY_S = 60


class _WatchedFile:
    def __init__(self, site: Site, key: SeriesKey) -> None:
        self._site, self._key = site, key
        self._path = site.path.parent / (site.watched[key].file or "")
        self._stamp: object = None
        self._series: Found = {}
        self._job: asyncio.Future[Found] | None = None

    async def fetch(self) -> Found:
        """Read the file if it has changed. A network share that hangs ties up only one thread."""
        self._job = job = self._job or asyncio.ensure_future(asyncio.to_thread(self._read))
        await asyncio.wait([job], timeout=TIMEOUT_S)
        if not job.done():
            raise InputError(f"{self._path}: not read within {TIMEOUT_S} s")
        self._job = None
        return job.result()

    def _read(self) -> Found:
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from None
        if (stamp := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._stamp:
            self._series, self._stamp = self._site.price_sources.read_file(self._key), stamp
        return self._series


def watch_prices(site: Site, clock: Clock, known: KnownPrices) -> None:
    async def ask(key: SeriesKey) -> Found:
        return await site.price_sources.fetch(key, feeds[key], clock.now())

    async def look(key: SeriesKey, fetch: Callable[[], Awaitable[Found]]) -> None:
        try:
            for own, series in (await fetch()).items():
                known.take(own, series)
        except InputError as error:
            known.fail(key, str(error))

    async def judge() -> None:
        known.raise_alarms()

    feeds, now = site.price_sources.open_feeds(), clock.now()
    for key, section in site.watched.items():
        if section.file or section.url:
            fetch = partial(ask, key) if section.url else _WatchedFile(site, key).fetch
            job = partial(look, key, fetch)
            period_s = section.every if section.url else LOOK_EVERY_S
            clock.at(now, job)
            clock.every(period_s, now + timedelta(seconds=period_s), job)
    if site.watched:
        # Not before the first answers are in.
        clock.every(LOOK_EVERY_S, now + timedelta(seconds=TIMEOUT_S + 5), judge)
