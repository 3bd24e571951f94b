"""The status page's web server. It runs on the control loop, and draws in a thread."""

import asyncio
import logging
import secrets
import warnings
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import datetime

import aiohttp_session
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from mpcd.control.clock import Clock
from mpcd.control.cycle import Controller
from mpcd.report.templates import TEMPLATES
from mpcd.service.health import Health
from mpcd.service.status import events, timetable
from mpcd.service.status.console import Console, Json
from mpcd.service.status.drawing import Drawing, Trends
from mpcd.service.status.latest import Latest
from mpcd.service.status.logins import Logins
from mpcd.service.status.tls import tls_context
from mpcd.service.status.view import View
from mpcd.site.errors import address_errors_at
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record

log = logging.getLogger(__name__)
# A malformed request is the client's trouble, and should not fill the daemon's log.
_HTTP_LOG = logging.getLogger("mpcd.status.http")
_HTTP_LOG.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))
# After a restart, each open page sends a cookie that can no longer be read.
logging.getLogger("aiohttp_session").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", category=web.NotAppKeyWarning, module="aiohttp_session")

REDRAW_S, SHOWN_EVENTS, MOST_BODY_BYTES = 60, 15, 65536
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_POLICY = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'"


class StatusPage:
    def __init__(
        self, site: Site, clock: Clock, journal: Journal, health: Health, logins: Logins
    ) -> None:
        self._site, self._clock, self._journal, self._health = site, clock, journal, health
        self._latest, self._trends = Latest(), Trends(journal, site.control.sample)
        # An alarm from before a restart stands until the controller has judged it again.
        self._latest.observe(journal.latest("alarm"))
        self._logins = logins
        self._logins.users = site.file.status.users
        self._drawing = asyncio.Lock()
        self._drawn: tuple[float, Json] | None = None

    def observe(self, records: Sequence[Record]) -> None:
        self._latest.observe(records)
        if any(record.kind in ("cycle", *events.KINDS) for record in records):
            self._drawn = None

    @asynccontextmanager
    async def served(self, controller: Controller) -> AsyncIterator[None]:
        if not (address := self._site.file.status.listen):
            yield
            return
        self._controller, tls = controller, tls_context(self._site)
        self._console = Console(controller, self._clock, self._journal, self._logins)
        app = web.Application(client_max_size=MOST_BODY_BYTES)
        aiohttp_session.setup(app, self._logins.storage(address[1], bool(tls)))
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", self._page)
        app.router.add_get("/status.json", self._json)
        app.router.add_get("/events.json", self._events)
        app.router.add_get("/timetable", self._timetable)
        app.router.add_get("/healthz", self._healthz)
        app.add_routes(self._console.routes())
        runner = web.AppRunner(app, access_log=None, logger=_HTTP_LOG, shutdown_timeout=1)
        await runner.setup()
        try:
            with address_errors_at(self._site.path, "status.listen"):
                await web.TCPSite(runner, *address, ssl_context=tls).start()
            log.info("status page at %s://%s:%d/", "https" if tls else "http", *address)
            yield
        finally:
            await runner.cleanup()

    def _view(self) -> View:
        controller, now, now_s = self._controller, self._clock.now(), self._clock.elapsed_s()
        alive = self._health.alive
        return View(controller.site, self._latest, controller.active_plan, now, now_s, alive)

    def _html(self, page: str, nonce: str = "") -> web.Response:
        # A page that can write must not be clicked through another site's frame.
        framing = "; frame-ancestors 'none'; form-action 'none'" * bool(self._logins.users)
        scripts = f"; script-src 'nonce-{nonce}'" * bool(nonce)
        policy = {"Content-Security-Policy": _POLICY + scripts + framing}
        return web.Response(text=page, content_type="text/html", headers=policy)

    async def _healthz(self, _: web.Request) -> web.Response:
        if self._health.alive:
            return web.Response(text="ok\n")
        return web.Response(text="control cycles have stopped\n", status=503)

    async def _json(self, _: web.Request) -> web.Response:
        return web.json_response(self._view().as_json())

    async def _events(self, request: web.Request) -> web.Response:
        days, view = request.query.get("days", "7"), self._view()
        if days not in map(str, range(1, events.MOST_DAYS + 1)):
            error = f"days must be from 1 to {events.MOST_DAYS}"
            return web.json_response({"error": error}, status=400)
        found = events.history(view.site, self._journal, view.now, int(days))
        return web.json_response({"events": [view.event(event) for event in found]})

    async def _timetable(self, _: web.Request) -> web.Response:
        view = self._view()
        page = timetable.render(view.site, view.active_plan, view.now, view.mode == "control")
        return self._html(page)

    async def _page(self, request: web.Request) -> web.Response:
        drawn, nonce = await self._charts_and_events(), secrets.token_urlsafe()
        page = TEMPLATES.get_template("status.html").render(
            drawn,
            console=await self._console.forms(request),
            view=self._view().as_json(),
            nonce=nonce,
            time=datetime.fromisoformat,
        )
        return self._html(page, nonce)

    async def _charts_and_events(self) -> Json:
        """However many pages are open, they are drawn once a minute, and after each event."""
        async with self._drawing:
            view = self._view()
            if self._drawn and view.elapsed_s - self._drawn[0] < REDRAW_S:
                return self._drawn[1]
            past = events.history(view.site, self._journal, view.now)
            drawn: Json = {"events": [view.event(event) for event in past[:SHOWN_EVENTS]]}
            # Set before the wait, so that an event which comes meanwhile clears it again.
            self._drawn = view.elapsed_s, drawn
            try:
                age_s = view.elapsed_s - view.active_plan.origin_s if view.active_plan else 0
                series = await self._trends.until(view.now)
                drawing = Drawing(view.site, view.active_plan, series, view.now, age_s, past)
                drawn["charts"] = await asyncio.to_thread(drawing.charts)
            except BaseException:
                self._drawn = None
                raise
            return drawn


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
