"""mpcd's own certificate and key, and the servers' certificates to pin."""

import asyncio
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from mpcd.service.opcua import pin_key
from mpcd.site.errors import errors_at
from mpcd.site.placeholder_tags import quoted
from mpcd.site.site import Site
from mpcd_adapters.files import check_writable, read_text
from mpcd_adapters.opcua import certificates
from mpcd_adapters.opcua.certificates import der, read_certificate, thumbprint
from mpcd_adapters.opcua.session import OpcUaError, shown_certificate
from mpcd_models.errors import InputError


@dataclass
class CertificateSetup:
    done: list[str] = field(default_factory=list)
    steps: list[str] = field(default_factory=list)
    """What is left for a person."""
    keys: list[str] = field(default_factory=list)
    """The lines for [opcua] that one of the steps asks for."""
    fetched: bool = False
    """Whether any server has shown its certificate."""


def set_up_certificates(site: Site) -> CertificateSetup:
    """Make mpcd's certificate if it is missing, and fetch each server's. Nothing is replaced."""
    setup = CertificateSetup()
    _prepare_own(site, setup)
    for name, url in site.opcua.endpoints.items():
        _fetch_pin(site, pin_key(name), url, setup)
    if setup.keys:
        setup.steps.append("\n     ".join([f"Set under [opcua] in {site.path}:", *setup.keys]))
    setup.steps.append(f"Run `mpcd check {site.path}`.")
    return setup


def _prepare_own(site: Site, setup: CertificateSetup) -> None:
    folder, place = site.path.parent, site.opcua.private_key
    own = site.opcua.certificate or Path(f"{site.path.stem}-client.der")
    key = place.file if place and place.file else own.with_suffix(".key")
    setup.steps.append(f"Put {folder / own} on the trust list of each server.")
    if _make(site, folder / own, folder / key, setup) and place and not place.file:
        setup.steps.append(f"Move {folder / key} to where opcua.private_key points.")
    if not place:
        setup.keys.append(f"certificate = {quoted(str(own))}")
        setup.keys.append(f"private_key = {{ file = {quoted(str(key))} }}")


def _fetch_pin(site: Site, pin: str, url: str, setup: CertificateSetup) -> None:
    section, folder = site.opcua, site.path.parent
    pinned = getattr(section, pin) or section.server_certificate
    try:
        asking = shown_certificate(url, section.security_policy, section.timeout)
        shown, policy = asyncio.run(asking)
    except OpcUaError as error:
        setup.done.append(f"No certificate from {url}: {error}")
        if not pinned:
            setup.steps.append(f"Export the certificate of {url} from that server, or try again.")
            setup.keys.append(f'{pin} = "THE EXPORTED FILE"')
        return
    setup.fetched = True
    line = f'security_policy = "{policy}"'
    if policy != section.security_policy and line not in setup.keys:
        setup.keys.append(line)
    if pinned and _holds(folder / pinned, shown):
        setup.done.append(_described(f"{url} shows the pinned certificate", shown))
        return
    # Under a name of its own, so that only a person's edit of the site file pins it.
    saved = f"server-{thumbprint(shown)}.der"
    if not _holds(folder / saved, shown):
        _create(folder / saved, der(shown), 0o644)
    setup.done.append(_described(f"Saved {folder / saved}, as shown by {url}", shown))
    setup.steps.append(
        f"Compare the thumbprint from {url} with the one on that server's own screen. "
        "Go on only if they are the same."
    )
    setup.keys.append(f"{pin} = {quoted(saved)}")


def _make(site: Site, path: Path, key_path: Path, setup: CertificateSetup) -> bool:
    """Make what is missing. True if that includes the key."""
    if path.exists():
        setup.done.append(_described(f"Kept {path}", read_certificate(path)))
        return False
    check_writable(path, key_path)
    if fresh := not key_path.exists():
        key = certificates.new_key()
        _create(key_path, certificates.pem(key), 0o600)
    else:
        with errors_at(site.path, f"opcua.private_key: {key_path}"):
            key = certificates.parse_key(read_text(key_path, limit_mb=1))
    verb = "Wrote" if fresh else "Kept"
    setup.done.append(f"{verb} {key_path}, the private key. It stays on this machine.")
    made = certificates.self_signed(key, site.name, datetime.now(UTC))
    _create(path, der(made), 0o644)
    setup.done.append(_described(f"Wrote {path} for {certificates.application_uri(made)}", made))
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


def _described(title: str, subject: x509.Certificate) -> str:
    return f"{title}\n  thumbprint {thumbprint(subject)}, {certificates.validity(subject)[1]}"
