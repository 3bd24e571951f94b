"""`mpcd certificate`: mpcd's own certificate and key, and the servers' certificates to pin."""

import asyncio
import logging
import os
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from mpcd.connection import blame, pin_key
from mpcd.logs import start_logging
from mpcd.made_up_tags import quoted
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd_adapters.files import check_writable, read_text
from mpcd_adapters.opcua import certificates
from mpcd_adapters.opcua.certificates import der, read_certificate, thumbprint
from mpcd_adapters.opcua.client import TIMEOUT_S
from mpcd_adapters.opcua.session import OpcUaError, shown_certificate
from mpcd_models.errors import InputError


def certificate(path: Path) -> None:
    start_logging(logging.ERROR)
    site = load_site(path)
    section, folder = site.opcua, path.parent
    own = section.certificate or Path(f"{path.stem}-client.der")
    place = section.private_key
    key = place.file if place and place.file else own.with_suffix(".key")
    steps = [f"Put {folder / own} on the trust list of each server."]
    if _make(site, folder / own, folder / key) and place and not place.file:
        steps.append(f"Move {folder / key} to where opcua.private_key points.")
    lines = []
    if not place:
        lines += [f"certificate = {quoted(str(own))}"]
        lines += [f"private_key = {{ file = {quoted(str(key))} }}"]
    for name, url in section.endpoints.items():
        pin = pin_key(name)
        pinned = getattr(section, pin) or section.server_certificate
        try:
            shown = asyncio.run(shown_certificate(url, section.security_policy, TIMEOUT_S))
        except OpcUaError as error:
            print(f"No certificate from {url}: {error}")
            if not pinned:
                steps.append(f"Export the certificate of {url} from that server, or try again.")
                lines.append(f'{pin} = "THE EXPORTED FILE"')
            continue
        if pinned and _holds(folder / pinned, shown):
            _describe(f"{url} shows the pinned certificate", shown)
            continue
        # Under a name of its own, so that only a person's edit of the site file pins it.
        saved = f"server-{thumbprint(shown)}.der"
        if not _holds(folder / saved, shown):
            _create(folder / saved, der(shown), 0o644)
        _describe(f"Saved {folder / saved}, as shown by {url}", shown)
        steps.append(
            f"Compare the thumbprint from {url} with the one on that server's own screen. "
            "Go on only if they are the same."
        )
        lines.append(f"{pin} = {quoted(saved)}")
    if lines:
        steps.append("\n     ".join([f"Set under [opcua] in {path}:", *lines]))
    print("\nNext:")
    for number, step in enumerate([*steps, f"Run `mpcd check {path}`."], start=1):
        print(f"{number}. {step}")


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
        with blame(site, f"private_key: {key_path}"):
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
