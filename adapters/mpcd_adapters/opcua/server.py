"""An OPC UA server that shows a simulated plant's tags."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from asyncua import Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback

from mpcd_adapters.opcua.nodes import namespace_uri, parse_node, resolve, variant
from mpcd_adapters.tag_values import Forced, Value

_SENSOR_FAILURE = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure))
_FORCED = ua.StatusCode(ua.UInt32(ua.StatusCodes.GoodLocalOverride))


@dataclass(frozen=True)
class Variable:
    name: str
    kind: Literal["Boolean", "UInt32", "Double", "String"] = "Double"
    writable: bool = False

    @property
    def data_type(self) -> ua.VariantType:
        return ua.VariantType[self.kind]


class OpcUaServer:
    """`values` gives the plant's present state by node id, with None for a failed sensor.

    `on_write` hears of clients' writes, except to the nodes that `refuses` names just then.
    """

    def __init__(
        self,
        endpoint: str,
        variables: Mapping[str, Variable],
        values: Callable[[], Mapping[str, Value | None]],
        on_write: Callable[[str, Value], None],
        refuses: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self._endpoint, self._variables = endpoint, variables
        self._values, self._on_write, self._refuses = values, on_write, refuses
        self._server = Server()
        self._server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self._ids: dict[str, ua.NodeId] = {}
        self._nodes: dict[ua.NodeId, str] = {}
        self._shown: dict[str, tuple[Value | None, bool]] = {}

    async def __aenter__(self) -> "OpcUaServer":
        """It may be entered again, as a server that restarts."""
        if not self._ids:
            await self._build()
        await self._server.start()
        return self

    async def _build(self) -> None:
        server = self._server
        await server.init()
        server.set_endpoint(self._endpoint)
        server.set_server_name("mpcd simulated plant")
        parsed = [parse_node(node) for node in self._variables]
        for index in range(2, max(node.NamespaceIndex for node in parsed) + 1):
            await server.register_namespace(f"urn:mpcd:namespace:{index}")
        for uri in dict.fromkeys(filter(None, map(namespace_uri, parsed))):
            await server.register_namespace(uri)
        namespaces = await server.get_namespace_array()
        for node, variable in self._variables.items():
            self._ids[node] = node_id = resolve(node, namespaces) or ua.NodeId()
            self._nodes[node_id] = node
            name = ua.QualifiedName(variable.name, node_id.NamespaceIndex)
            value = variant("" if variable.kind == "String" else 0, variable.data_type)
            added = await server.nodes.objects.add_variable(node_id, name, value)
            await added.set_writable(variable.writable)
        await self.refresh()
        server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        server.subscribe_server_callback(CallbackType.PreWrite, self._before_write)
        server.subscribe_server_callback(CallbackType.PostWrite, self._after_write)

    async def __aexit__(self, *_: object) -> None:
        await self._server.stop()

    async def refresh(self) -> None:
        """Reads do this themselves; subscribers need it done for them."""
        for node, value in self._values().items():
            if self._shown.get(node) != (shown := (value, isinstance(value, Forced))):
                self._shown[node] = shown
                if value is None:
                    data = ua.DataValue(StatusCode=_SENSOR_FAILURE)
                else:
                    status = _FORCED if isinstance(value, Forced) else ua.StatusCode()
                    data = ua.DataValue(variant(value, self._variables[node].data_type), status)
                await self._server.write_attribute_value(self._ids[node], data)

    async def _before_read(self, event: ServerItemCallback, _: object) -> None:
        asked = (read.NodeId for read in event.request_params.NodesToRead)
        if event.is_external and not self._nodes.keys().isdisjoint(asked):
            await self.refresh()

    async def _before_write(self, event: ServerItemCallback, _: object) -> None:
        """asyncua has no veto, but it denies a write that is turned to the null node."""
        for write in event.request_params.NodesToWrite:
            node = self._nodes.get(write.NodeId)
            if node and event.is_external and self._refuses(node):
                write.NodeId = ua.NodeId()

    async def _after_write(self, event: ServerItemCallback, _: object) -> None:
        writes = event.request_params.NodesToWrite
        for write, status in zip(writes, event.response_params, strict=True):
            node = self._nodes.get(write.NodeId)
            if node and event.is_external and status.is_good():
                value = write.Value.Value.Value
                self._shown.pop(node, None)  # the plant may put its old value back
                self._on_write(node, value if isinstance(value, str) else float(value))
