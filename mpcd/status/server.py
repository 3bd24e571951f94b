"""The status page's web server. It runs on the control loop, and takes nothing but GET."""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from aiohttp import web

from mpcd.clock import Clock
from mpcd.course import Course
from mpcd.health import Health
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError

log = logging.getLogger(__name__)


class StatusPage:
    def __init__(self, site: Site, clock: Clock, journal: Journal, health: Health) -> None:
        self._site, self._clock, self._journal, self._health = site, clock, journal, health
        self._latest: dict[tuple[str, str], Record] = {}

    def observe(self, records: Sequence[Record]) -> None:
        self._latest |= {(record.kind, record.name): record for record in records}

    @asynccontextmanager
    async def served(self, course: Callable[[], Course | None]) -> AsyncIterator[None]:
        if not (address := self._site.file.status.listen):
            yield
            return
        app = web.Application()
        app.router.add_get("/healthz", self._healthz)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, *address).start()
            except OSError as error:
                mend = "is mpcd running already? If not, choose another address"
                message = f"{self._site.path}: status.listen: {error.strerror}; {mend}"
                raise InputError(message) from None
            log.info("status page at http://%s:%d/", *address)
            yield
        finally:
            await runner.cleanup()

    async def _healthz(self, _: web.Request) -> web.Response:
        if self._health.alive:
            return web.Response(text="ok\n")
        return web.Response(text="control cycles have stopped\n", status=503)
