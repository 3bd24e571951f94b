"""The OPC UA client that a site file describes."""

from collections.abc import Callable

from mpcd.site.site import Site
from mpcd_adapters.opcua.client import OpcUaClient


def open_client(site: Site, elapsed_s: Callable[[], float]) -> OpcUaClient:
    """`elapsed_s` times the pauses between attempts to connect."""
    return OpcUaClient(site.opcua.endpoint)
