"""Reading and writing tags on an OPC UA server."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

from asyncua import ua
from cryptography import x509

from mpcd_adapters.opcua.certificates import Identity, thumbprint, validity
from mpcd_adapters.opcua.link import NETWORK_ERRORS, Link
from mpcd_adapters.opcua.nodes import PLAIN_TYPES, resolve
from mpcd_adapters.opcua.requests import Session
from mpcd_adapters.opcua.session import Endpoint
from mpcd_adapters.opcua.session import OpcUaError as OpcUaError
from mpcd_adapters.opcua.values import encoded, reads_back, status_name, value_of
from mpcd_adapters.tag_values import Bad, Bits, Setpoint, Value, shown
from mpcd_models.profile import DAY_S

log = logging.getLogger(__name__)

POLL_S = 0.2, 1.0
"""The first and the longest pause while waiting for a tag to change."""


class _Interrupted(OpcUaError):
    """A session failed during a request, which may or may not have been carried out."""


class OpcUaClient:
    """Connects when first used, and again after any failure, to the first endpoint that works.

    While every endpoint is in its pause, a call fails at once with the last cause.
    """

    def __init__(
        self,
        *endpoints: Endpoint | str,
        elapsed_s: Callable[[], float] = time.monotonic,
        timeout_s: float = 5,
        read_back_s: float = 15,
    ) -> None:
        """`timeout_s` is for each request. A written value may take `read_back_s` to show, as it
        does at a gateway's next poll. The pauses between attempts are counted by `elapsed_s`."""
        self._read_back_s = read_back_s
        self.endpoints = [Endpoint(e) if isinstance(e, str) else e for e in endpoints]
        self._link = Link(self.endpoints, elapsed_s, timeout_s)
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
    async def session(self) -> AsyncIterator[Session]:
        async with self._turn:
            self._remind_of_expiry()
            session = await self._link.open()
            self._follow_namespaces(session)
            try:
                yield session
            except NETWORK_ERRORS as error:
                raise _Interrupted(await self._link.failed(error)) from None
            self._link.worked()

    def _follow_namespaces(self, session: Session) -> bool:
        """Whether the namespaces have changed, so that an id may have meant another node."""
        if changed := session.namespaces != self.namespaces:
            self.namespaces, self._ids = session.namespaces, {}
        return changed

    def _remind_of_expiry(self) -> None:
        """Warn daily of a certificate near its end. To refuse it is left to the server."""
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
        self, nodes: Sequence[str], attribute: ua.AttributeIds, max_age_s: float = 0
    ) -> dict[str, ua.DataValue]:
        async def attempt() -> dict[str, ua.DataValue]:
            async with self.session() as session:
                values = await session.read(list(map(self._id, nodes)), attribute, max_age_s)
                if self._follow_namespaces(session):
                    values = await session.read(list(map(self._id, nodes)), attribute, max_age_s)
            return dict(zip(nodes, values, strict=True))

        if not nodes:
            return {}
        # Unlike a write, a read can safely be repeated in a new session.
        with suppress(_Interrupted):
            values = await attempt()
            async with self._turn:
                if not await self._link.changed_to_better():
                    return values
        return await attempt()

    async def read(self, nodes: Sequence[str], max_age_s: float = 0) -> dict[str, Value | Bad]:
        """Each value is judged by its status, not by its timestamp: a steady value is an old one.

        The server may answer from its cache, where that is no older than `max_age_s`.
        """
        values = await self._read(nodes, ua.AttributeIds.Value, max_age_s)
        return {node: value_of(value) for node, value in values.items()}

    async def writable(self, nodes: Sequence[str]) -> dict[str, bool]:
        levels = await self._read(nodes, ua.AttributeIds.UserAccessLevel)
        numbers = {node: value_of(level) for node, level in levels.items()}
        mask = ua.AccessLevel.CurrentWrite.mask
        return {node: isinstance(n, float) and bool(int(n) & mask) for node, n in numbers.items()}

    async def types(self, nodes: Sequence[str]) -> dict[str, ua.VariantType | Bad]:
        """The declared type if that is a plain one, or else that of the present value."""
        built_in = {ua.NodeId(ua.Int32(kind.value)): kind for kind in PLAIN_TYPES}
        declared = await self._read(nodes, ua.AttributeIds.DataType)
        types: dict[str, ua.VariantType | Bad] = {
            node: built_in[data.Value.Value]
            for node, data in declared.items()
            if data.Value and data.Value.Value in built_in
        }
        others = await self._read([n for n in nodes if n not in types], ua.AttributeIds.Value)
        for node, data in others.items():
            if isinstance(value := value_of(data), Bad):
                types[node] = value
            elif data.Value:
                types[node] = data.Value.VariantType
        return types

    async def write(
        self, setpoints: Mapping[str, Setpoint], read_back: bool = True
    ) -> dict[str, Bad]:
        """Write each in its node's own type, and wait until it shows. Returns the failures."""
        failed, variants = await self._encoded(setpoints)
        refused = await self._write(variants)
        # Most servers refuse a write that carries a timestamp; a few refuse one that does not.
        retry = {node for node, bad in refused.items() if bad.reason == "BadWriteNotSupported"}
        self._wants_timestamp ^= retry
        failed |= {node: bad for node, bad in refused.items() if node not in retry}
        failed |= await self._write({node: variants[node] for node in retry})
        self._wants_timestamp -= failed.keys()
        sent = [node for node in variants if node not in failed and read_back]
        return failed | await self.wait_until(
            sent, lambda node, seen: reads_back(setpoints[node], variants[node], seen)
        )

    async def _encoded(
        self, setpoints: Mapping[str, Setpoint]
    ) -> tuple[dict[str, Bad], dict[str, ua.Variant]]:
        types = await self.types(list(setpoints))
        words = await self.read([n for n, s in setpoints.items() if isinstance(s, Bits)])
        failed, variants = {}, {}
        for node, data_type in types.items():
            if isinstance(data_type, Bad):
                failed[node] = data_type
            elif isinstance(word := words.get(node, 0.0), Bad):
                failed[node] = word
            elif isinstance(sent := encoded(setpoints[node], data_type, word), Bad):
                failed[node] = sent
            else:
                variants[node] = sent
        return failed, variants

    async def _write(self, variants: Mapping[str, ua.Variant]) -> dict[str, Bad]:
        def value(node: str) -> ua.DataValue:
            stamp = datetime.now(UTC) if node in self._wants_timestamp else None
            return ua.DataValue(variants[node], StatusCode=None, SourceTimestamp=stamp)  # type: ignore[arg-type]

        if not variants:
            return {}
        async with self.session() as session:
            statuses = await session.write(list(map(self._id, variants)), [*map(value, variants)])
        sent = zip(variants, statuses, strict=True)
        return {node: Bad(status_name(status)) for node, status in sent if not status.is_good()}

    async def wait_until(
        self, nodes: Sequence[str], shows: Callable[[str, Value], bool]
    ) -> dict[str, Bad]:
        """Poll until each node `shows` its value, for `read_back_s`. Returns those that do not."""
        end_s, pause_s = time.monotonic() + self._read_back_s, POLL_S[0]
        while True:
            wrong = {
                node: seen if isinstance(seen, Bad) else Bad(f"reads back as {shown(seen)}")
                for node, seen in (await self.read(nodes)).items()
                if isinstance(seen, Bad) or not shows(node, seen)
            }
            if not wrong or (left_s := end_s - time.monotonic()) <= 0:
                return wrong
            await asyncio.sleep(min(pause_s, left_s))
            nodes, pause_s = list(wrong), min(2 * pause_s, POLL_S[1])
