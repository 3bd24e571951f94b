"""Node ids as the site file spells them, and the data types that tags may have."""

from collections.abc import Sequence

from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from mpcd_models.errors import InputError

PLAIN_TYPES = tuple(map(ua.VariantType, range(1, 13)))
"""Boolean, the eight integers, Float, Double and String."""
INTEGER_TYPES = PLAIN_TYPES[1:9]


def parse_node(text: str) -> ua.NodeId:
    try:
        return ua.NodeId.from_string(text)
    except ua.UaError:
        examples = '"ns=2;s=Tower.Level" or "nsu=urn:plant;i=1001"'
        raise InputError(f'"{text}" is not an OPC UA node id; write it like {examples}') from None


def namespace_uri(node: ua.NodeId) -> str | None:
    return node.NamespaceUri if isinstance(node, ua.ExpandedNodeId) else None


def resolve(text: str, namespaces: Sequence[str]) -> ua.NodeId | None:
    """The id on a server with these namespaces; None if it lacks the one named by `nsu=`."""
    node = parse_node(text)
    if (uri := namespace_uri(node)) is None:
        return node
    if uri not in namespaces:
        return None
    return ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)))


def variant(value: float | str, data_type: ua.VariantType) -> ua.Variant:
    if isinstance(value, str):
        return ua.Variant(value, data_type)
    if data_type == ua.VariantType.Boolean:
        return ua.Variant(bool(value), data_type)
    return ua.Variant(round(value) if data_type in INTEGER_TYPES else float(value), data_type)


def fits(value: ua.Variant) -> bool:
    """Whether the value fits its type. Sending one that does not looks like a lost connection."""
    try:
        variant_to_binary(value)
    except ua.UaError:
        return False
    return True
