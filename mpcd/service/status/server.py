"""The status page's web server. It runs on the control loop, and draws in a thread."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from mpcd.control.active_plan import ActivePlan
from mpcd.control.clock import Clock
from mpcd.report.templates import TEMPLATES
from mpcd.service.health import Health
from mpcd.service.status.latest import Latest
from mpcd.service.status.trends import Trends
from mpcd.service.status.view import View
from mpcd.site.errors import address_errors_at
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record

log = logging.getLogger(__name__)
# A malformed request is the client's trouble, and should not fill the daemon's log.
_HTTP_LOG = logging.getLogger("mpcd.status.http")
_HTTP_LOG.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))

REDRAW_S = 60
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_POLICY = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'"

Drawn = dict[str, list[str]]


class StatusPage:
    def __init__(self, site: Site, clock: Clock, journal: Journal, health: Health) -> None:
        self._site, self._clock, self._health = site, clock, health
        self._latest, self._trends = Latest(), Trends(journal, site.control.sample)
        self._active_plan: Callable[[], ActivePlan | None] = lambda: None
        self._drawing = asyncio.Lock()
        self._drawn: tuple[ActivePlan | None, float, Drawn] | None = None

    def observe(self, records: Sequence[Record]) -> None:
        self._latest.observe(records)

    @asynccontextmanager
    async def served(self, active_plan: Callable[[], ActivePlan | None]) -> AsyncIterator[None]:
        if not (address := self._site.file.status.listen):
            yield
            return
        self._active_plan, app = active_plan, web.Application()
        app.router.add_get("/", self._page)
        app.router.add_get("/status.json", self._json)
        app.router.add_get("/healthz", self._healthz)
        runner = web.AppRunner(app, access_log=None, logger=_HTTP_LOG, shutdown_timeout=1)
        await runner.setup()
        try:
            with address_errors_at(self._site.path, "status.listen"):
                await web.TCPSite(runner, *address).start()
            log.info("status page at http://%s:%d/", *address)
            yield
        finally:
            await runner.cleanup()

    def _view(self) -> dict[str, Any]:
        now, elapsed_s = self._clock.now(), self._clock.elapsed_s()
        view = View(
            self._site, self._latest, self._active_plan(), now, elapsed_s, self._health.alive
        )
        return view.as_json()

    async def _healthz(self, _: web.Request) -> web.Response:
        if self._health.alive:
            return web.Response(text="ok\n", headers=_HEADERS)
        return web.Response(text="control cycles have stopped\n", status=503, headers=_HEADERS)

    async def _json(self, _: web.Request) -> web.Response:
        return web.json_response(self._view(), headers=_HEADERS)

    async def _page(self, _: web.Request) -> web.Response:
        charts, nonce = await self._charts(), secrets.token_urlsafe()
        page = TEMPLATES.get_template("status.html").render(
            view=self._view(), charts=charts, nonce=nonce, time=datetime.fromisoformat
        )
        policy = {"Content-Security-Policy": f"{_POLICY}; script-src 'nonce-{nonce}'"}
        return web.Response(text=page, content_type="text/html", headers=_HEADERS | policy)

    async def _charts(self) -> Drawn:
        """However many pages are open, they are drawn once for each plan and each minute."""
        async with self._drawing:
            active_plan, now, now_s = (
                self._active_plan(),
                self._clock.now(),
                self._clock.elapsed_s(),
            )
            if self._drawn and self._drawn[0] is active_plan and now_s - self._drawn[1] < REDRAW_S:
                return self._drawn[2]
            series = await self._trends.until(now)

            def draw() -> Drawn:
                from mpcd.service.status.drawing import (
                    Drawing,  # matplotlib is slow to import, and large
                )

                age_s = now_s - active_plan.origin_s if active_plan else 0
                return Drawing(self._site, active_plan, series, now, age_s).charts()

            self._drawn = active_plan, now_s, await asyncio.to_thread(draw)
            return self._drawn[2]
