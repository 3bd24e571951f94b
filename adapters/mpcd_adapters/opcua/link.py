"""Keeping a session with one of a site's servers: failing over, and backing off."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from asyncua import ua

from mpcd_adapters.opcua.requests import HEALTHY, Session
from mpcd_adapters.opcua.session import (
    Endpoint,
    OpcUaError,
    WrongPassword,
    cause,
    close_session,
    open_session,
)

log = logging.getLogger(__name__)

NETWORK_ERRORS = (OSError, TimeoutError, ua.UaError)
PAUSES_S: Sequence[float] = (0, 1, 2, 5, 10, 30, 60)
"""The pause after each failure in a row; the last repeats."""
PASSWORD_PAUSES_S: Sequence[float] = (900, 1800, 3600)
COMPARE_EVERY_S = 30
"""How often the other server is tried, while the one in use is degraded."""


@dataclass
class _Server:
    endpoint: Endpoint
    failures: int = 0
    refused_logins: int = 0
    due_s: float = -math.inf
    trouble: str = ""


class Link:
    """Stays with a server until it fails, or the other is healthier. For one caller at a time."""

    def __init__(
        self, endpoints: Sequence[Endpoint], elapsed_s: Callable[[], float], timeout_s: float
    ) -> None:
        self._servers = list(map(_Server, endpoints))  # the first is in use, or next to be tried
        self._elapsed_s, self._timeout_s = elapsed_s, timeout_s
        self.session: Session | None = None
        self._compare_s = -math.inf

    async def open(self) -> Session:
        if self.session:
            try:
                await self.session.client.check_connection()
            except NETWORK_ERRORS as error:
                await self.failed(error)
            else:
                return self.session
        for server in list(self._servers):
            if self._elapsed_s() < server.due_s:
                continue
            self._servers.sort(key=lambda other: other is not server)
            try:
                return self._use(await self._connect(server.endpoint))
            except (OpcUaError, *NETWORK_ERRORS) as error:
                await self.failed(error)
        raise OpcUaError("; ".join(sorted(server.trouble for server in self._servers)))

    async def _connect(self, endpoint: Endpoint) -> Session:
        # Each of a dozen steps has its own timeout, which a slow server could use up.
        async with asyncio.timeout(3 * self._timeout_s):
            session = Session(await open_session(endpoint, self._timeout_s))
            try:
                await session.introduce()
            except BaseException:
                await close_session(session.client, politely=False)
                raise
        return session

    def _use(self, session: Session) -> Session:
        self.session, endpoint = session, self._servers[0].endpoint
        how = f"signed and encrypted, {endpoint.security.policy}" if endpoint.security else None
        log.info("connected to %s (%s)", endpoint.url, how or "no security")
        return session

    async def changed_to_better(self) -> bool:
        """Change to the other server if its ServiceLevel is higher. A lone one is always used."""
        present, other, now_s = self.session, self._servers[-1], self._elapsed_s()
        degraded = present and present.service_level < HEALTHY and len(self._servers) > 1
        if not (present and degraded) or now_s < max(self._compare_s, other.due_s):
            return False
        self._compare_s = now_s + COMPARE_EVERY_S
        try:
            rival = await self._connect(other.endpoint)
        except (OpcUaError, *NETWORK_ERRORS) as error:
            self._pause(other, error)
            return False
        if rival.service_level <= present.service_level:
            await close_session(rival.client, politely=True)
            return False
        levels = present.service_level, rival.service_level
        log.warning(
            "%s has ServiceLevel %g, and the other %g", self._servers[0].endpoint.url, *levels
        )
        await self.close(politely=True)
        self._servers.reverse()
        self._use(rival)
        return True

    def worked(self) -> None:
        """End the back-off. A login is too little: a server may drop each session when used."""
        self._servers[0].failures = self._servers[0].refused_logins = 0

    async def failed(self, error: Exception) -> str:
        """Put the server last in line, and say what happened to it."""
        server = self._servers.pop(0)
        self._servers.append(server)
        self._pause(server, error)
        await self.close(politely=isinstance(error, ua.UaStatusCodeError))
        return server.trouble

    def _pause(self, server: _Server, error: Exception) -> None:
        if isinstance(error, WrongPassword):
            pauses_s, count = PASSWORD_PAUSES_S, server.refused_logins
            server.refused_logins += 1
        else:
            pauses_s, count = PAUSES_S, server.failures
            server.failures += 1
        server.due_s = self._elapsed_s() + pauses_s[min(count, len(pauses_s) - 1)]
        trouble = f"{server.endpoint.url}: {cause(error)}"
        # With one server the caller reports it; with two the caller may never notice.
        if len(self._servers) > 1 and (trouble != server.trouble or not count):
            log.warning("%s", trouble)
        server.trouble = trouble

    async def close(self, politely: bool) -> None:
        session, self.session = self.session, None
        if session:
            session.forget_probes()
            await close_session(session.client, politely)
