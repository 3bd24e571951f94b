"""Reading and writing numbers on an OPC UA server."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar

from asyncua import Client, ua

from mpcd_adapters.opcua.nodes import NUMBER_TYPES, resolve, variant

log = logging.getLogger(__name__)
T = TypeVar("T")

TIMEOUT_S = 5
READ_BACK_PAUSES_S = (0.0, 0.2, 0.8, 2.0)
"""A gateway shows a new value only after its next poll of the PLC."""
_NETWORK_ERRORS = (OSError, TimeoutError, ua.UaError)
_LIMITS = (
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)


class OpcUaError(Exception):
    """The server cannot be reached, or has refused a whole request."""


@dataclass(frozen=True)
class Bad:
    """Why a node gave no usable value."""

    reason: str


class OpcUaClient:
    """Connects when first used, and again after any failure."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self._client: Client | None = None
        self._turn = asyncio.Lock()
        self._namespaces: list[str] = []
        self._per_request = 0
        self._ids: dict[str, ua.NodeId] = {}
        self._wants_timestamp: set[str] = set()

    @property
    def connected(self) -> bool:
        return self._client is not None

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            with suppress(*_NETWORK_ERRORS):
                await asyncio.wait_for(client.disconnect(), TIMEOUT_S)
            client.disconnect_socket()

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Client]:
        async with self._turn:
            try:
                yield await self._live_client()
            except _NETWORK_ERRORS as error:
                await self.close()
                raise OpcUaError(f"{self.endpoint}: {str(error) or 'no answer'}") from None

    async def _live_client(self) -> Client:
        if self._client:
            try:
                await self._client.check_connection()
            except _NETWORK_ERRORS:
                await self.close()
            else:
                return self._client
        # asyncua's probe of the server keeps the session alive, and times out after one interval.
        client = Client(self.endpoint, timeout=TIMEOUT_S, watchdog_intervall=TIMEOUT_S)
        client.name = client.description = "mpcd"
        await client.connect()
        self._client, self._ids = client, {}
        self._namespaces = await client.get_namespace_array()
        limits = [await client.get_node(limit).read_data_value(False) for limit in _LIMITS]
        numbers = (_number(limit) for limit in limits)
        self._per_request = min(
            (int(n) for n in numbers if isinstance(n, float) and n), default=500
        )
        log.info("connected to %s", self.endpoint)
        return client

    def _id(self, node: str) -> ua.NodeId:
        """A node in a namespace that the server lacks gets the null id, which no node has."""
        if node not in self._ids:
            self._ids[node] = resolve(node, self._namespaces) or ua.NodeId()
        return self._ids[node]

    def _batches(self, items: Sequence[T]) -> Iterator[list[T]]:
        for first in range(0, len(items), self._per_request):
            yield list(items[first : first + self._per_request])

    async def _read(
        self, nodes: Sequence[str], attribute: ua.AttributeIds
    ) -> dict[str, ua.DataValue]:
        values: list[ua.DataValue] = []
        async with self._session() as client:
            for batch in self._batches(nodes):
                values += await client.uaclient.read_attributes(
                    list(map(self._id, batch)), attribute
                )
        return dict(zip(nodes, values, strict=True))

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
            else:
                variants[node] = variant(values[node], data_type)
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
        async with self._session() as client:
            for batch in self._batches(list(variants)):
                ids, data = list(map(self._id, batch)), list(map(value, batch))
                statuses += await client.uaclient.write_attributes(ids, data)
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


def _number(data: ua.DataValue) -> float | Bad:
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return Bad(data.StatusCode.name)
    value = data.Value.Value if data.Value else None
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Bad(f"holds {value!r:.40}, not a number")
    return float(value)
