"""Opening and closing one session, with exactly the security that was asked for."""

import asyncio
import os
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from mpcd_adapters.opcua.certificates import (
    Identity,
    application_uri,
    der,
    parse_certificate,
    thumbprint,
)
from mpcd_models.errors import InputError

SESSION_TIMEOUT_S = 60
"""A PLC has few sessions, and keeps a broken one for this long."""
POLICIES: dict[str, Any] = {
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
_LOGIN_STATUSES = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_TRUST_STATUSES = ("BadSecurityChecksFailed", "BadCertificate")


class OpcUaError(Exception):
    """The server cannot be reached, or has refused a whole request."""


class WrongPassword(OpcUaError):
    """Each further attempt brings the account closer to being locked."""


@dataclass(frozen=True)
class Security:
    """Sign and encrypt, with the one server that holds the key of `pinned`."""

    policy: str
    own: Identity
    pinned: x509.Certificate


@dataclass(frozen=True)
class Password:
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Endpoint:
    url: str
    security: Security | None = None
    login: Password | Identity | None = None


def cause(error: Exception) -> str:
    """The error in words that are known to hold no secret."""
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; is the server running there?"
    if isinstance(error, socket.gaierror):
        return "the host name cannot be looked up"
    if isinstance(error, OSError):
        return os.strerror(error.errno) if error.errno else str(error)
    if isinstance(error, ua.UaError | OpcUaError):
        return str(error)
    return f"the answer makes no sense ({type(error).__name__})"


async def open_session(endpoint: Endpoint, timeout_s: float) -> Client:
    client = _client(endpoint, timeout_s)
    try:
        await _check_offer(endpoint, timeout_s)
        await client.connect()
    except BaseException as error:
        await close_session(client, politely=False)
        if isinstance(error, Exception):  # asyncua raises all sorts at a faulty answer
            raise _explained(error, endpoint) from None
        raise
    return client


async def close_session(client: Client, politely: bool) -> None:
    """Unless `politely`, cut the socket first: a silent server would cost one more timeout."""
    protocol = client.uaclient.protocol

    def cut() -> None:
        # asyncua leaves the socket open once its own probe has found the server silent.
        if protocol and protocol.transport:
            protocol.transport.abort()

    try:
        if not politely:
            cut()
            await asyncio.sleep(0)
        await client.disconnect()
    finally:
        cut()


async def shown_certificate(
    url: str, policy: str, timeout_s: float
) -> tuple[x509.Certificate, str]:
    """The certificate that the server at `url` shows. Nothing proves that it is its own.

    It comes with `policy` if the server offers that, or else with another that mpcd has.
    """
    try:
        offers = await _offers(url, timeout_s)
    except (AssertionError, ua.UaStatusCodeError):  # asyncua's two ways to meet a refused channel
        raise OpcUaError("it shows its certificate only to clients that already have it") from None
    except Exception as error:
        raise OpcUaError(cause(error)) from None
    offered = set(map(_kind, offers))
    policy = next((own for own in (policy, *reversed(POLICIES)) if own in offered), policy)
    try:
        return parse_certificate(_matching(offers, policy)[0].ServerCertificate or b""), policy
    except InputError as error:
        raise OpcUaError(f"its certificate {error}") from None


def _client(endpoint: Endpoint, timeout_s: float) -> Client:
    # asyncua's probe of the server keeps the session alive, and times out after one interval.
    client = Client(endpoint.url, timeout=timeout_s, watchdog_intervall=timeout_s)
    client.name = client.description = "mpcd"
    client.session_timeout = SESSION_TIMEOUT_S * 1000
    if security := endpoint.security:
        own = security.own
        client.application_uri = application_uri(own.certificate)
        policy = POLICIES[security.policy](security.pinned, own.certificate, own.key, _ENCRYPTED)
        client.security_policy = policy
        client.uaclient.set_security(policy)
    if isinstance(login := endpoint.login, Password):
        client.set_user(login.username)
        client.set_password(login.password)
    elif login:
        client.user_certificate, client.user_private_key = login.certificate, login.key
    return client


async def _offers(url: str, timeout_s: float) -> list[ua.EndpointDescription]:
    client = _client(Endpoint(url), timeout_s)
    try:
        return await client.connect_and_get_server_endpoints()
    finally:
        await close_session(client, politely=False)


def _kind(offer: ua.EndpointDescription) -> str:
    if offer.SecurityMode == ua.MessageSecurityMode.None_:
        return "no security"
    policy = (offer.SecurityPolicyUri or "").rpartition("#")[2]
    policy = policy if policy.isidentifier() else "an unknown policy"
    return policy if offer.SecurityMode == _ENCRYPTED else f"{policy} without encryption"


def _matching(
    offers: list[ua.EndpointDescription], policy: str | None
) -> list[ua.EndpointDescription]:
    if matching := [offer for offer in offers if _kind(offer) == (policy or "no security")]:
        return matching
    if not policy:
        raise OpcUaError("the server demands security; `mpcd certificate` sets it up")
    offered = ", ".join(sorted(set(map(_kind, offers)))) or "nothing"
    raise OpcUaError(f"the server does not offer sign-and-encrypt with {policy}; it has: {offered}")


async def _check_offer(endpoint: Endpoint, timeout_s: float) -> None:
    """Name a mismatch, which a server would answer with a bare status or with silence.

    Anyone could forge the list of offers, so it can stop a connection but never shapes one.
    """
    try:
        offers = await _offers(endpoint.url, timeout_s)
    except (ua.UaError, ConnectionError):
        return  # a server need not show the list to strangers
    security, login = endpoint.security, endpoint.login
    offers = _matching(offers, security.policy if security else None)
    shown = [offer.ServerCertificate for offer in offers if offer.ServerCertificate]
    if security and shown and not any(data.startswith(der(security.pinned)) for data in shown):
        other = "an unusable one"
        with suppress(InputError):
            other = thumbprint(parse_certificate(shown[0]))
        raise OpcUaError(
            f"wrong server certificate: it shows {other}, but {thumbprint(security.pinned)} is "
            "pinned; if it was renewed, `mpcd certificate` fetches the new one"
        )
    tokens = {token.TokenType for offer in offers for token in offer.UserIdentityTokens or ()}
    if isinstance(login, Password):
        token, words = ua.UserTokenType.UserName, "login by password"
    elif login:
        token, words = ua.UserTokenType.Certificate, "login by certificate"
    else:
        token, words = ua.UserTokenType.Anonymous, "anonymous login; give a username and password"
    if tokens and token not in tokens:
        raise OpcUaError(f"the server takes no {words}")


def _explained(error: Exception, endpoint: Endpoint) -> OpcUaError:
    status = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else ""
    if status.startswith(_LOGIN_STATUSES):
        if isinstance(endpoint.login, Password):
            return WrongPassword(f"wrong password or username, or a locked account ({status})")
        who = "the user certificate" if endpoint.login else "an anonymous login"
        return OpcUaError(f"the server does not accept {who} ({status})")
    # node-opcua refuses a channel with a service fault, at which asyncua fails an assertion.
    refused = isinstance(error, AssertionError)
    if endpoint.security and (refused or status.startswith(_TRUST_STATUSES)):
        status = status or "secure channel refused"
        own = endpoint.security.own.certificate
        return OpcUaError(
            f"the server does not trust mpcd's certificate ({status}); put {thumbprint(own)}, "
            f"which ends on {own.not_valid_after_utc:%Y-%m-%d}, on its trust list"
        )
    return OpcUaError(cause(error))
