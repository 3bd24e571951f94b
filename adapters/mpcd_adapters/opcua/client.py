"""Reading and writing numbers on an OPC UA server."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import ua
from cryptography import x509

from mpcd_adapters.opcua.certificates import Identity, thumbprint, validity
from mpcd_adapters.opcua.link import NETWORK_ERRORS, Link, Session
from mpcd_adapters.opcua.nodes import NUMBER_TYPES, fits, resolve, variant
from mpcd_adapters.opcua.session import Endpoint
from mpcd_adapters.opcua.session import OpcUaError as OpcUaError
from mpcd_models.profile import DAY_S

log = logging.getLogger(__name__)

TIMEOUT_S = 5
READ_BACK_PAUSES_S = (0.0, 0.2, 0.8, 2.0)
"""A gateway shows a new value only after its next poll of the PLC."""


class _Interrupted(OpcUaError):
    """A session failed during a request, which may or may not have been carried out."""


@dataclass(frozen=True)
class Bad:
    """Why a node gave no usable value."""

    reason: str


class Forced(float):
    """A value that somebody has put in place of the measured one: Good_LocalOverride."""


class OpcUaClient:
    """Connects when first used, and again after any failure, to the first endpoint that works.

    While every endpoint is in its pause, a call fails at once with the last cause.
    """

    def __init__(
        self, *endpoints: Endpoint | str, elapsed_s: Callable[[], float] = time.monotonic
    ) -> None:
        self.endpoints = [Endpoint(e) if isinstance(e, str) else e for e in endpoints]
        self._link = Link(self.endpoints, elapsed_s, TIMEOUT_S)
        self._elapsed_s, self._remind_s = elapsed_s, -math.inf
        self._turn = asyncio.Lock()
        self._ids: dict[str, ua.NodeId] = {}
        self._wants_timestamp: set[str] = set()
        self.namespaces: list[str] = []

    @property
    def connected(self) -> bool:
        return self._link.session is not None

    async def close(self) -> None:
        async with self._turn:
            await self._link.close(politely=True)

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Session]:
        async with self._turn:
            self._remind_of_expiry()
            session = await self._link.open()
            if session.namespaces != self.namespaces:
                self.namespaces, self._ids = session.namespaces, {}
            try:
                yield session
            except NETWORK_ERRORS as error:
                raise _Interrupted(await self._link.failed(error)) from None
            self._link.worked()

    def _remind_of_expiry(self) -> None:
        """Daily. A date alone never ends a connection: that is left to the server."""
        if self._elapsed_s() < self._remind_s:
            return
        self._remind_s = self._elapsed_s() + DAY_S
        owners: dict[x509.Certificate, str] = {}
        for endpoint in self.endpoints:
            if security := endpoint.security:
                owners |= {security.own.certificate: "mpcd", security.pinned: endpoint.url}
            if isinstance(endpoint.login, Identity):
                owners.setdefault(endpoint.login.certificate, "the user")
        for certificate, owner in owners.items():
            fine, words = validity(certificate)
            if not fine:
                log.warning("certificate %s of %s %s", thumbprint(certificate), owner, words)

    def _id(self, node: str) -> ua.NodeId:
        """A node in a namespace that the server lacks gets the null id, which no node has."""
        if node not in self._ids:
            self._ids[node] = resolve(node, self.namespaces) or ua.NodeId()
        return self._ids[node]

    async def _read(
        self, nodes: Sequence[str], attribute: ua.AttributeIds
    ) -> dict[str, ua.DataValue]:
        async def attempt() -> dict[str, ua.DataValue]:
            values: list[ua.DataValue] = []
            async with self._session() as session:
                for batch in _batches(nodes, session.per_request):
                    ids = list(map(self._id, batch))
                    values += await session.client.uaclient.read_attributes(ids, attribute)
            return dict(zip(nodes, values, strict=True))

        # Unlike a write, a read can safely be repeated in a new session.
        with suppress(_Interrupted):
            return await attempt()
        return await attempt()

    async def read(self, nodes: Sequence[str]) -> dict[str, float | Bad]:
        """Each value is judged by its own status. Its age is not: a steady value is an old one."""
        values = await self._read(nodes, ua.AttributeIds.Value)
        return {node: _number(value) for node, value in values.items()}

    async def writable(self, nodes: Sequence[str]) -> dict[str, bool]:
        levels = await self._read(nodes, ua.AttributeIds.UserAccessLevel)
        numbers = {node: _number(level) for node, level in levels.items()}
        mask = ua.AccessLevel.CurrentWrite.mask
        return {node: isinstance(n, float) and bool(int(n) & mask) for node, n in numbers.items()}

    async def write(self, values: Mapping[str, float]) -> dict[str, Bad]:
        """Write each value in its node's own type and read it back. Returns the failures."""
        failed: dict[str, Bad] = {}
        variants: dict[str, ua.Variant] = {}
        for node, data_type in (await self._types(list(values))).items():
            if isinstance(data_type, Bad):
                failed[node] = data_type
            elif fits(value := variant(values[node], data_type)):
                variants[node] = value
            else:
                failed[node] = Bad(f"{values[node]:g} does not fit its type, {data_type.name}")
        refused = await self._write(variants)
        # Most servers refuse a write that carries a timestamp; a few refuse one that does not.
        retry = {node for node, bad in refused.items() if bad.reason == "BadWriteNotSupported"}
        self._wants_timestamp ^= retry
        failed |= {node: bad for node, bad in refused.items() if node not in retry}
        failed |= await self._write({node: variants[node] for node in retry})
        self._wants_timestamp -= failed.keys()
        sent = {node: float(v.Value) for node, v in variants.items() if node not in failed}
        return failed | await self._read_back(sent)

    async def _types(self, nodes: Sequence[str]) -> dict[str, ua.VariantType | Bad]:
        """The declared type if that is a plain number, or else that of the present value."""
        built_in = {ua.NodeId(ua.Int32(kind.value)): kind for kind in NUMBER_TYPES}
        declared = await self._read(nodes, ua.AttributeIds.DataType)
        types: dict[str, ua.VariantType | Bad] = {
            node: built_in[data.Value.Value]
            for node, data in declared.items()
            if data.Value and data.Value.Value in built_in
        }
        others = await self._read([n for n in nodes if n not in types], ua.AttributeIds.Value)
        for node, data in others.items():
            number = _number(data)
            if isinstance(number, Bad):
                types[node] = number
            elif data.Value:
                types[node] = data.Value.VariantType
        return types

    async def _write(self, variants: Mapping[str, ua.Variant]) -> dict[str, Bad]:
        def value(node: str) -> ua.DataValue:
            stamp = datetime.now(UTC) if node in self._wants_timestamp else None
            return ua.DataValue(variants[node], StatusCode=None, SourceTimestamp=stamp)  # type: ignore[arg-type]

        statuses: list[ua.StatusCode] = []
        async with self._session() as session:
            for batch in _batches(list(variants), session.per_request):
                ids, data = list(map(self._id, batch)), list(map(value, batch))
                statuses += await session.client.uaclient.write_attributes(ids, data)
        return {n: Bad(s.name) for n, s in zip(variants, statuses, strict=True) if not s.is_good()}

    async def _read_back(self, sent: Mapping[str, float]) -> dict[str, Bad]:
        wrong = dict.fromkeys(sent, Bad("not read back"))
        for pause_s in READ_BACK_PAUSES_S:
            if not wrong:
                break
            await asyncio.sleep(pause_s)
            wrong = {
                node: seen if isinstance(seen, Bad) else Bad(f"reads back as {seen:g}")
                for node, seen in (await self.read(list(wrong))).items()
                if isinstance(seen, Bad) or not math.isclose(seen, sent[node], rel_tol=1e-5)
            }
        return wrong


def _batches(nodes: Sequence[str], size: int) -> Iterator[Sequence[str]]:
    return (nodes[first : first + size] for first in range(0, len(nodes), size))


def _number(data: ua.DataValue) -> float | Bad:
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return Bad(data.StatusCode.name)
    value = data.Value.Value if data.Value else None
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Bad(f"holds {value!r:.40}, not a number")
    # The low 16 bits of a status code are flags.
    forced = (
        data.StatusCode and data.StatusCode.value >> 16 == ua.StatusCodes.GoodLocalOverride >> 16
    )
    return Forced(value) if forced else float(value)
