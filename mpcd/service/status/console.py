"""The JSON routes that log in, and that preview, make and withdraw overrides."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any

from aiohttp import web

from mpcd.child import Child, ChildError
from mpcd.control.clock import Clock
from mpcd.control.cycle import Controller
from mpcd.control.preview import PATIENCE_S, from_now
from mpcd.control.worker import longest_wait_s
from mpcd.service import overriding
from mpcd.service.status.logins import Logins, Refused
from mpcd.site.overrides import FORMS, Override, choices
from mpcd.site.proposals import from_json
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError

log = logging.getLogger(__name__)

Json = dict[str, Any]
_Route = Callable[[web.Request], Awaitable[Json]]


class Console:
    """Writes only to the journal. The controller plans, and the guard passes each setpoint."""

    def __init__(
        self, controller: Controller, clock: Clock, journal: Journal, logins: Logins
    ) -> None:
        self._controller, self._clock = controller, clock
        self._journal_path, self._logins = journal.path, logins
        self._previewing = asyncio.Lock()

    @property
    def _site(self) -> Site:
        """The controller's site with whole tanks, as the site file has them."""
        site = self._controller.site
        return (site.whole or site).with_overrides(site.overrides)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/login", _answering(self._log_in)),
            web.post("/logout", _answering(self._log_out)),
            web.post("/overrides/preview", _answering(self._preview)),
            web.post("/overrides", _answering(self._make, 201)),
            web.delete("/overrides/{id}", _answering(self._withdraw)),
        ]

    async def forms(self, request: web.Request) -> Json:
        """What the page needs to show the forms for overrides to this client."""
        closed, site = self._logins.closed_to(request), self._site
        return {
            "closed": closed,
            "user": "" if closed else await self._logins.in_session(request),
            "forms": FORMS,
            "choices": choices(site.file),
            "zone": site.calendar.zone.key,
        }

    async def _log_in(self, request: web.Request) -> Json:
        self._logins.admit(request)
        body = await _body(request)
        name, password = (str(body.get(key, "")) for key in ("name", "password"))
        await self._logins.log_in(request, name, password)
        return {"user": name}

    async def _log_out(self, request: web.Request) -> Json:
        self._logins.admit(request)
        await self._logins.log_out(request)
        return {"user": None}

    async def _proposed(self, request: web.Request) -> Override:
        author = await self._logins.author(request)
        return from_json(self._site, self._clock.now(), await _body(request), author)

    async def _preview(self, request: web.Request) -> Json:
        override = await self._proposed(request)
        if self._previewing.locked():
            raise Refused(429, "Another preview is being worked out. Try again in a moment.")
        site, now = self._site.knowing(dict(self._controller.prices.published)), self._clock.now()
        async with self._previewing:
            effect = await _in_child(site, self._journal_path, now, override)
        return {"override": overriding.as_json(site, override, now), "effect": effect}

    async def _make(self, request: web.Request) -> Json:
        override, now = await self._proposed(request), self._clock.now()
        self._controller.tell(overriding.making(self._site, override, now))
        made = next(own for own in self._site.overrides if own.id == override.id)
        return {"override": overriding.as_json(self._site, made, now)}

    async def _withdraw(self, request: web.Request) -> Json:
        author, override_id = await self._logins.author(request), request.match_info["id"]
        try:
            record = overriding.withdrawal(self._site, override_id, author, self._clock.now())
        except InputError as error:
            raise Refused(404, str(error)) from None
        self._controller.tell(record)
        return {"withdrawn": override_id}


def _answering(
    route: _Route, status: int = 200
) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def answer(request: web.Request) -> web.Response:
        try:
            return web.json_response(await route(request), status=status)
        except (Refused, InputError) as error:
            return web.json_response({"error": str(error)}, status=getattr(error, "status", 400))

    return answer


async def _body(request: web.Request) -> Json:
    try:
        body = await request.json()
    except (ValueError, LookupError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise InputError("the body must be one JSON object")
    return body


async def _in_child(site: Site, journal: Path | None, now: datetime, override: Override) -> Json:
    """Preview an override in a process of low priority, so that control never waits for it.

    An outage is a fact whatever its effect, so a preview that fails still lets it be confirmed.
    """
    patience_s = 2 * longest_wait_s(max(PATIENCE_S, site.control.time_limit))
    try:
        with closing(Child(niceness=10)) as child:
            task = _effect, site, journal, now, override
            return await asyncio.to_thread(child.call, *task, timeout_s=patience_s)
    except ChildError as error:
        log.warning("no preview of %s: the planner %s", override.text, error)
        return {"answer": f"Its effect could not be worked out: the planner {error}."}


def _effect(site: Site, journal_path: Path | None, now: datetime, override: Override) -> Json:
    with closing(Journal(journal_path)) as journal:
        return from_now(site, journal, now, [override])
