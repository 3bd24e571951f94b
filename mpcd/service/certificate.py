"""`mpcd certificate`: mpcd's own certificate and key, and the servers' certificates to pin."""

import asyncio
import logging
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from mpcd.cli.logs import start_logging
from mpcd.service.opcua import pin_key
from mpcd.site.errors import errors_at
from mpcd.site.load import load_site
from mpcd.site.placeholder_tags import quoted
from mpcd.site.site import Site
from mpcd_adapters.files import check_writable, read_text
from mpcd_adapters.opcua import certificates
from mpcd_adapters.opcua.certificates import der, read_certificate, thumbprint
from mpcd_adapters.opcua.client import TIMEOUT_S
from mpcd_adapters.opcua.session import OpcUaError, shown_certificate
from mpcd_models.errors import InputError


@dataclass
class _ToDo:
    """What is left for a person."""

    steps: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    """Lines for [opcua]."""


def certificate(path: Path) -> None:
    start_logging(logging.ERROR)
    site, to_do = load_site(path), _ToDo()
    _prepare_own(site, to_do)
    for name, url in site.opcua.endpoints.items():
        _fetch_pin(site, pin_key(name), url, to_do)
    if to_do.keys:
        to_do.steps.append("\n     ".join([f"Set under [opcua] in {path}:", *to_do.keys]))
    print("\nNext:")
    for number, step in enumerate([*to_do.steps, f"Run `mpcd check {path}`."], start=1):
        print(f"{number}. {step}")


def _prepare_own(site: Site, to_do: _ToDo) -> None:
    folder, place = site.path.parent, site.opcua.private_key
    own = site.opcua.certificate or Path(f"{site.path.stem}-client.der")
    key = place.file if place and place.file else own.with_suffix(".key")
    to_do.steps.append(f"Put {folder / own} on the trust list of each server.")
    if _make(site, folder / own, folder / key) and place and not place.file:
        to_do.steps.append(f"Move {folder / key} to where opcua.private_key points.")
    if not place:
        to_do.keys.append(f"certificate = {quoted(str(own))}")
        to_do.keys.append(f"private_key = {{ file = {quoted(str(key))} }}")


def _fetch_pin(site: Site, pin: str, url: str, to_do: _ToDo) -> None:
    section, folder = site.opcua, site.path.parent
    pinned = getattr(section, pin) or section.server_certificate
    try:
        shown = asyncio.run(shown_certificate(url, section.security_policy, TIMEOUT_S))
    except OpcUaError as error:
        print(f"No certificate from {url}: {error}")
        if not pinned:
            to_do.steps.append(f"Export the certificate of {url} from that server, or try again.")
            to_do.keys.append(f'{pin} = "THE EXPORTED FILE"')
        return
    if pinned and _holds(folder / pinned, shown):
        _describe(f"{url} shows the pinned certificate", shown)
        return
    # Under a name of its own, so that only a person's edit of the site file pins it.
    saved = f"server-{thumbprint(shown)}.der"
    if not _holds(folder / saved, shown):
        _create(folder / saved, der(shown), 0o644)
    _describe(f"Saved {folder / saved}, as shown by {url}", shown)
    to_do.steps.append(
        f"Compare the thumbprint from {url} with the one on that server's own screen. "
        "Go on only if they are the same."
    )
    to_do.keys.append(f"{pin} = {quoted(saved)}")


def _make(site: Site, path: Path, key_path: Path) -> bool:
    """Make what is missing. True if that includes the key."""
    if path.exists():
        _describe(f"Kept {path}", read_certificate(path))
        return False
    check_writable(path, key_path)
    if fresh := not key_path.exists():
        key = certificates.new_key()
        _create(key_path, certificates.pem(key), 0o600)
    else:
        with errors_at(site.path, f"opcua.private_key: {key_path}"):
            key = certificates.parse_key(read_text(key_path, limit_mb=1))
    print(f"{'Wrote' if fresh else 'Kept'} {key_path}, the private key. It stays on this machine.")
    made = certificates.self_signed(key, site.name, datetime.now(UTC))
    _create(path, der(made), 0o644)
    _describe(f"Wrote {path} for {certificates.application_uri(made)}", made)
    return fresh


def _holds(path: Path, wanted: x509.Certificate) -> bool:
    try:
        return read_certificate(path) == wanted
    except InputError:
        return False


def _create(path: Path, data: bytes, mode: int) -> None:
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            os.fchmod(file.fileno(), mode)  # the service's user must read certificates
            file.write(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _describe(title: str, subject: x509.Certificate) -> None:
    print(f"{title}\n  thumbprint {thumbprint(subject)}, {certificates.validity(subject)[1]}")
