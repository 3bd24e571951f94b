"""The OPC UA client that a site file describes."""

import time
from collections.abc import Callable

from cryptography import x509

from mpcd.site.connection import CERTIFICATE_KEYS, is_loopback
from mpcd.site.errors import errors_at
from mpcd.site.secret import Secret
from mpcd.site.site import Site
from mpcd_adapters.opcua.certificates import Identity, application_uri, parse_key, read_certificate
from mpcd_adapters.opcua.client import OpcUaClient
from mpcd_adapters.opcua.session import Endpoint, Password, Security
from mpcd_models.errors import InputError


def open_client(site: Site, elapsed_s: Callable[[], float] = time.monotonic) -> OpcUaClient:
    """`elapsed_s` times the pauses between attempts to connect."""
    _refuse_open_control(site)
    section, found = site.opcua, certificates(site)

    def identity(certificate: str, key: str, place: Secret) -> Identity:
        with errors_at(site.path, f"opcua.{key}"):
            return Identity(found[certificate], parse_key(place.reveal(site.path.parent)))

    login: Password | Identity | None = None
    if section.username and section.password:
        with errors_at(site.path, "opcua.password"):
            login = Password(section.username, section.password.reveal(site.path.parent))
    elif section.user_private_key:
        login = identity("user_certificate", "user_private_key", section.user_private_key)
    security: dict[str, Security] = {}
    if section.private_key:
        own = identity("certificate", "private_key", section.private_key)
        with errors_at(site.path, "opcua.certificate"):
            application_uri(own.certificate)
        for key in section.endpoints:
            pinned = found.get(pin_key(key), found["server_certificate"])
            security[key] = Security(section.security_policy, own, pinned)
    endpoints = (Endpoint(url, security.get(key), login) for key, url in section.endpoints.items())
    return OpcUaClient(
        *endpoints, elapsed_s=elapsed_s, timeout_s=section.timeout, read_back_s=section.read_back
    )


def pin_key(endpoint_key: str) -> str:
    return endpoint_key.replace("endpoint", "server_certificate")


def certificates(site: Site) -> dict[str, x509.Certificate]:
    """Each certificate that [opcua] names, by its key."""
    found = {}
    for key in CERTIFICATE_KEYS:
        if path := getattr(site.opcua, key):
            with errors_at(site.path, f"opcua.{key}"):
                found[key] = read_certificate(site.path.parent / path)
    return found


def _refuse_open_control(site: Site) -> None:
    section = site.opcua
    if site.control.mode != "control" or section.server_certificate or section.insecure_control:
        return
    for key, url in section.endpoints.items():
        if not is_loopback(url):
            raise InputError(
                f"{site.path}: opcua.{key}: control beyond this machine needs security; set it up "
                "with `mpcd certificate`, or accept the risk with insecure_control = true"
            )
