"""Finding the tags of a server, and what it says of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from asyncua import ua

from mpcd_adapters.opcua.requests import Session
from mpcd_adapters.opcua.values import value_of
from mpcd_adapters.tag_values import Bad, Value
from mpcd_models.errors import InputError

MOST_NODES, PER_ANSWER = 200_000, 1000
CACHED_S = 3600
"""Any value that the server has will do, so that a search does not poll every outstation."""
_PROPERTIES = "EngineeringUnits", "EURange"
_IDS, _ATTRIBUTES = ua.ObjectIds, ua.AttributeIds


@dataclass(frozen=True)
class ServerTag:
    path: str
    """The browse names that lead to it, joined by dots."""
    id: ua.NodeId
    node: str
    """As a site file spells it."""
    properties: dict[str, ua.NodeId] = field(default_factory=dict)
    data_type: str = ""
    value: Value | Bad = field(default_factory=lambda: Bad("not read"))
    unit: str = ""
    range: tuple[float, float] | None = None
    writable: bool = False


def _plain(node: ua.NodeId) -> ua.NodeId:
    return ua.NodeId(node.Identifier, node.NamespaceIndex, node.NodeIdType)


def _spelled(node: ua.NodeId, namespaces: Sequence[str]) -> str:
    """By the namespace's URI, which outlasts its index, unless that would read differently."""
    text, index = node.to_string(), node.NamespaceIndex
    if 0 < index < len(namespaces) and not {";", "%"} & set(namespaces[index]):
        return f"nsu={namespaces[index]};{text.partition(';')[2]}"
    return text


async def tags_under(session: Session, under: str) -> list[ServerTag]:
    """Every variable whose path begins so, but for the server's own diagnostics."""
    root = ua.NodeId(ua.Int32(_IDS.ObjectsFolder))
    seen, tags = {root, ua.NodeId(ua.Int32(_IDS.Server))}, dict[ua.NodeId, ServerTag]()
    level, under = [("", root)], under.casefold()
    while level:
        parents, level = level, []
        children = await session.in_batches([n for _, n in parents], partial(_children, session))
        for (above, parent), references in zip(parents, children, strict=True):
            for reference in references:
                node, name = _plain(reference.NodeId), reference.BrowseName.Name or ""
                path = f"{above}.{name}" if above else name
                if parent in tags and reference.ReferenceTypeId.Identifier == _IDS.HasProperty:
                    tags[parent].properties[name] = node
                elif node not in seen and path.casefold()[: len(under)] == under[: len(path)]:
                    seen.add(node)
                    level.append((path, node))
                    if reference.NodeClass == ua.NodeClass.Variable:
                        tags[node] = ServerTag(path, node, _spelled(node, session.namespaces))
        _check_count(len(seen))
    found = (tag for tag in tags.values() if tag.path.casefold().startswith(under))
    return sorted(found, key=lambda tag: tag.path.casefold())


def _check_count(nodes: int) -> None:
    if nodes > MOST_NODES:
        raise InputError(f"the server has over {MOST_NODES:,} nodes; name a folder with --under")


async def _children(
    session: Session, nodes: Sequence[ua.NodeId]
) -> list[list[ua.ReferenceDescription]]:
    results = await _browse(session, nodes)
    found = [await _whole(session, result) for result in results]
    # A server keeps few unfinished answers, and refuses the nodes that would need more.
    for i, (node, result) in enumerate(zip(nodes, results, strict=True)):
        if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints:
            found[i] = await _whole(session, *await _browse(session, [node]))
    return found


async def _browse(session: Session, nodes: Sequence[ua.NodeId]) -> list[ua.BrowseResult]:
    def downwards(node: ua.NodeId) -> ua.BrowseDescription:
        return ua.BrowseDescription(
            NodeId=node,
            ReferenceTypeId=ua.NodeId(ua.Int32(_IDS.HierarchicalReferences)),
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )

    wanted = ua.BrowseParameters(NodesToBrowse=list(map(downwards, nodes)))
    wanted.RequestedMaxReferencesPerNode = ua.UInt32(PER_ANSWER)
    wanted.View.Timestamp = ua.get_win_epoch()
    return await session.client.uaclient.browse(wanted)


async def _whole(session: Session, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
    references = list(result.References or ())
    while result.ContinuationPoint:
        rest = ua.BrowseNextParameters(False, [result.ContinuationPoint])
        (result,) = await session.client.uaclient.browse_next(rest)
        if not result.References:
            break
        references += result.References
        _check_count(len(references))
    return references


async def described(session: Session, tags: Sequence[ServerTag]) -> list[ServerTag]:
    """The tags with their types, values, units, ranges and access."""
    found = []
    for batch in session.batches(tags):
        ids = [tag.id for tag in batch]
        types = await session.request(ids, _ATTRIBUTES.DataType)
        levels = await session.request(ids, _ATTRIBUTES.UserAccessLevel)
        own = [
            tag.properties[name] for tag in batch for name in _PROPERTIES if name in tag.properties
        ]
        values = await session.read([*ids, *own], _ATTRIBUTES.Value, CACHED_S)
        properties = dict(zip(own, map(_held, values[len(ids) :]), strict=True))
        for tag, declared, level, data in zip(batch, types, levels, values, strict=False):
            unit, span = (properties.get(tag.properties.get(name, tag.id)) for name in _PROPERTIES)
            access = _held(level)
            found.append(
                replace(
                    tag,
                    data_type=_type_name(_held(declared), data),
                    value=value_of(data),
                    unit=unit.DisplayName.Text or "" if isinstance(unit, ua.EUInformation) else "",
                    range=(span.Low, span.High) if isinstance(span, ua.Range) else None,
                    writable=isinstance(access, int)
                    and bool(access & ua.AccessLevel.CurrentWrite.mask),
                )
            )
    return found


def _held(data: ua.DataValue) -> object:
    return data.Value.Value if data.Value else None


def _type_name(declared: object, data: ua.DataValue) -> str:
    if isinstance(declared, ua.NodeId) and not declared.NamespaceIndex:
        return str(ua.ObjectIdNames.get(declared.Identifier, ""))  # type: ignore[arg-type]
    return data.Value.VariantType.name if data.Value else ""
