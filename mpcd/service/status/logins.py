"""Who may write through the console: passwords, sessions, and the requests that may carry them."""

import asyncio
import hashlib
import logging
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from ipaddress import ip_address

import tomlkit
from aiohttp import BasicAuth, web
from aiohttp_session import get_session, new_session
from aiohttp_session.cookie_storage import EncryptedCookieStorage
from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from mpcd.site.connection import is_loopback
from mpcd_models.errors import InputError

log = logging.getLogger(__name__)

SESSION_S = 12 * 3600
SHORTEST_PASSWORD = 12
GUESSES_S, MOST_FOR_NAME, MOST_FROM_ADDRESS = 300, 5, 20
"""Within this time, only this many wrong passwords are checked for a name or from an address."""
_HASHER = PasswordHasher()
_PROXIED = "Forwarded", "X-Forwarded-For", "X-Real-IP", "Via"


class Refused(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def user_line(name: str, password: str) -> str:
    """A line for `[status.users]`, with the password's hash."""
    if len(password) < SHORTEST_PASSWORD:
        raise InputError(f"a password needs at least {SHORTEST_PASSWORD} characters")
    return tomlkit.dumps({name: _HASHER.hash(password)}).strip()


@cache
def _decoy() -> str:
    return _HASHER.hash(secrets.token_hex())


def _matches(hashed: str | None, password: str) -> bool:
    """Check a password. An unknown user takes as long as a known one, so timing reveals no name."""
    with suppress(VerificationError, InvalidHashError, UnicodeError):
        return _HASHER.verify(hashed or _decoy(), password)
    return False


def in_the_clear(request: web.Request) -> bool:
    """Whether a request may have crossed a network without TLS, as through a local proxy."""
    local = False
    with suppress(ValueError):
        local = is_loopback(f"//{request.host}") and ip_address(request.remote or "").is_loopback
    return not request.secure and (not local or any(key in request.headers for key in _PROXIED))


class Logins:
    """Users and their sessions. It outlives a reload, and so does its count of wrong passwords."""

    def __init__(self) -> None:
        self.users: Mapping[str, str] = {}
        """Each name, with the hash of its password."""
        self._key = secrets.token_bytes(32)
        self._guesses: list[tuple[float, str, str | None]] = []
        self._logged_out: set[str] = set()
        self._hashing = asyncio.Lock()

    def storage(self, port: int, tls: bool) -> EncryptedCookieStorage:
        """A browser sends a cookie to every port, so each daemon of a machine names its own."""
        return EncryptedCookieStorage(
            self._key, cookie_name=f"mpcd-{port}", max_age=SESSION_S, secure=tls, samesite="Strict"
        )

    def closed_to(self, request: web.Request) -> str:
        """Why this client can write nothing, whoever it is; else empty."""
        if not self.users:
            return "This page is read-only, since the site file names no users."
        if in_the_clear(request):
            return "This page is read-only beyond the daemon's own machine, since it has no TLS."
        return ""

    def admit(self, request: web.Request) -> None:
        """Raises `Refused` for a write that is unprotected, or that another site has sent."""
        if why := self.closed_to(request):
            raise Refused(403, why)
        # Browsers always name the origin of a write. Scripts name none, and have no cookie.
        own = f"{request.scheme}://{request.host}"
        if request.headers.get("Origin", "" if request.cookies else own) != own:
            raise Refused(403, "The request does not come from this page.")
        if request.method == "POST" and request.content_type != "application/json":
            raise Refused(415, "Send JSON, with the Content-Type application/json.")

    async def _check_password(self, request: web.Request, name: str, password: str) -> None:
        now_s = time.monotonic()
        self._guesses = [guess for guess in self._guesses if now_s - guess[0] < GUESSES_S]
        for_name = sum(tried == name for _, tried, _ in self._guesses)
        from_address = sum(address == request.remote for *_, address in self._guesses)
        if for_name >= MOST_FOR_NAME or from_address >= MOST_FROM_ADDRESS:
            raise Refused(429, f"Too many wrong passwords. Wait {GUESSES_S // 60} minutes.")
        # It counts as wrong until it is known to be right, or guesses could be sent side by side.
        self._guesses.append(guess := (now_s, name, request.remote))
        async with self._hashing:  # each hash takes a core and 64 MB
            right = await asyncio.to_thread(_matches, self.users.get(name), password)
        if not right:
            log.warning("a login from %s has failed", request.remote)
            raise Refused(401, "The user or the password is wrong.")
        with suppress(ValueError):
            self._guesses.remove(guess)

    def _stamp(self, name: str) -> str:
        """Changes with the user's password, which ends that user's sessions."""
        return hashlib.sha256(self.users[name].encode()).hexdigest()

    async def log_in(self, request: web.Request, name: str, password: str) -> None:
        await self._check_password(request, name, password)
        session = await new_session(request)
        session.update(user=name, stamp=self._stamp(name), id=secrets.token_hex(8))

    async def log_out(self, request: web.Request) -> None:
        session = await get_session(request)
        self._logged_out.add(session.get("id", ""))
        session.invalidate()

    async def in_session(self, request: web.Request) -> str:
        """The user whose session the request has; else empty."""
        if not self.users:
            return ""
        session = await get_session(request)
        name: str = session.get("user", "")
        live = name in self.users and session["id"] not in self._logged_out
        return name if live and session["stamp"] == self._stamp(name) else ""

    async def author(self, request: web.Request) -> str:
        """The user who writes, by a session or HTTP Basic authentication. Raises `Refused`."""
        self.admit(request)
        if name := await self.in_session(request):
            return name
        try:
            login = BasicAuth.decode(request.headers.get("Authorization", ""), "utf-8")
        except ValueError:
            raise Refused(401, "Log in first.") from None
        await self._check_password(request, login.login, login.password)
        return str(login.login)
