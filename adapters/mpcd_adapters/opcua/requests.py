"""Requests in one open session. A tag that does not answer costs no other tag its value."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

from asyncua import Client, ua

from mpcd_adapters.opcua.values import value_of

HEALTHY = 200
"""The least ServiceLevel of a server that can give all of its data."""
USUAL_PER_REQUEST = 500
_IDS = ua.ObjectIds
_LIMITS = (
    _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
)
_LATE = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadTimeout))
_TOO_MUCH = (
    ua.uaerrors.BadTooManyOperations,
    ua.uaerrors.BadRequestTooLarge,
    ua.uaerrors.BadResponseTooLarge,
)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Session:
    """Holds the server's limits and namespaces, which may change at a restart or a failover."""

    def __init__(self, client: Client) -> None:
        self.client, self._per_request = client, USUAL_PER_REQUEST
        self.namespaces: list[str] = []
        self.service_level = float(HEALTHY)
        self._probes: dict[ua.NodeId, asyncio.Task[list[ua.DataValue] | None]] = {}
        """A tag that did not answer is left out of the reads, until its own probe is answered."""

    async def introduce(self) -> None:
        for most in map(value_of, await self._own_values(*_LIMITS)):
            if isinstance(most, float) and most >= 1:
                self._per_request = int(min(self._per_request, most))
        await self._ask_state()

    def forget_probes(self) -> None:
        while self._probes:
            self._probes.popitem()[1].cancel()

    def batches(self, items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
        size = self._per_request
        return (items[first : first + size] for first in range(0, len(items), size))

    async def in_batches(
        self, items: Sequence[_Item], send: Callable[[Sequence[_Item]], Awaitable[list[_Result]]]
    ) -> list[_Result]:
        """A server need not publish its limits, so a batch that it refuses is halved for good."""
        results: list[_Result] = []
        while batch := items[: self._per_request]:
            try:
                results += await send(batch)
            except _TOO_MUCH:
                if len(batch) == 1:
                    raise
                self._per_request = min(self._per_request, len(batch) // 2)
            else:
                items = items[len(batch) :]
        return results

    async def request(
        self, ids: Sequence[ua.NodeId], attribute: ua.AttributeIds, max_age_s: float = 0
    ) -> list[ua.DataValue]:
        """One attribute of each node. With `max_age_s` of 0, a gateway has to ask its devices."""

        async def send(batch: Sequence[ua.NodeId]) -> list[ua.DataValue]:
            nodes = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in batch]
            wanted = ua.ReadParameters(MaxAge=1000 * max_age_s, NodesToRead=nodes)
            return await self.client.uaclient.read(wanted)

        return await self.in_batches(ids, send)

    async def _own_values(self, *numbers: int) -> list[ua.DataValue]:
        return await self.request([ua.NodeId(ua.Int32(n)) for n in numbers], ua.AttributeIds.Value)

    async def _ask_state(self) -> None:
        """Asked with every read: a server takes sessions before it has loaded its namespaces."""
        level, uris = await self._own_values(_IDS.Server_ServiceLevel, _IDS.Server_NamespaceArray)
        self.service_level = number if isinstance(number := value_of(level), float) else HEALTHY
        if uris.Value and isinstance(uris.Value.Value, list):
            self.namespaces = uris.Value.Value

    async def _in_time(
        self, ids: Sequence[ua.NodeId], attribute: ua.AttributeIds, max_age_s: float
    ) -> list[ua.DataValue] | None:
        try:
            return await self.request(ids, attribute, max_age_s)
        except (TimeoutError, ua.uaerrors.BadTimeout):
            return None

    async def read(
        self, ids: Sequence[ua.NodeId], attribute: ua.AttributeIds, max_age_s: float
    ) -> list[ua.DataValue]:
        """A request that gets no answer is repeated tag by tag, unless the server is silent too."""
        for node, probe in list(self._probes.items()):
            if probe.done():
                del self._probes[node]
                if not probe.result():
                    self._probe(node)
        found: dict[ua.NodeId, ua.DataValue] = {}

        async def ask(batch: Sequence[ua.NodeId]) -> None:
            if values := await self._in_time(batch, attribute, max_age_s):
                found.update(zip(batch, values, strict=True))

        asked = [node for node in dict.fromkeys(ids) if node not in self._probes]
        await asyncio.gather(*map(ask, self.batches(asked)), self._ask_state())
        await asyncio.gather(*(ask([node]) for node in asked if node not in found))
        for node in (node for node in asked if node not in found):
            self._probe(node)
        return [found.get(node) or ua.DataValue(StatusCode=_LATE) for node in ids]

    def _probe(self, node: ua.NodeId) -> None:
        async def alone() -> list[ua.DataValue] | None:
            try:
                return await self._in_time([node], ua.AttributeIds.Value, 0)
            except (OSError, ua.UaError):
                return None  # the next read will meet the same failure, and report it

        self._probes[node] = asyncio.create_task(alone())

    async def write(
        self, ids: Sequence[ua.NodeId], values: Sequence[ua.DataValue]
    ) -> list[ua.StatusCode]:
        async def send(batch: Sequence[int]) -> list[ua.StatusCode]:
            own_ids, own_values = [ids[i] for i in batch], [values[i] for i in batch]
            return await self.client.uaclient.write_attributes(own_ids, own_values)

        return await self.in_batches(range(len(ids)), send)
