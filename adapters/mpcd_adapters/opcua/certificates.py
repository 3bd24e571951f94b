"""Making and reading the certificates and keys of OPC UA applications."""

import socket
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from mpcd_adapters.files import naming, read_bytes
from mpcd_models.errors import InputError

LIFETIME = timedelta(days=5 * 365)
NOTICE = timedelta(days=60)
KEY_BITS = 2048
"""The size that every policy allows and that small PLCs can handle."""


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    def __post_init__(self) -> None:
        if self.certificate.public_key() != self.key.public_key():
            raise InputError("is not the key of that certificate; give the two as a pair")


def new_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, KEY_BITS)


def self_signed(key: rsa.RSAPrivateKey, name: str, now: datetime) -> x509.Certificate:
    """An application instance certificate, as OPC UA part 6, 6.2.2 describes it."""
    host, public = quote(socket.gethostname()), key.public_key()
    short = name.encode()[:59].decode(errors="ignore")  # X.509 allows a name 64 bytes
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"mpcd {short}"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, short),
        ]
    )
    uri = x509.UniformResourceIdentifier(f"urn:{host}:mpcd:{quote(name, safe='')}")
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    return (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a PLC's clock may be in the wrong zone
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName([uri, x509.DNSName(host)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(roles), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def pem(key: rsa.RSAPrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def parse_certificate(data: bytes) -> x509.Certificate:
    """PEM or DER; of a chain, the first."""
    try:
        if b"-----BEGIN" in data:
            certificate = x509.load_pem_x509_certificate(data)
        else:
            certificate = x509.load_der_x509_certificate(data[: 4 + int.from_bytes(data[2:4])])
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InputError("is not a certificate in DER or PEM form") from None
    if not isinstance(key, rsa.RSAPublicKey) or key.key_size < KEY_BITS:
        raise InputError(f"needs an RSA key of at least {KEY_BITS} bits; have a new one made")
    return certificate


def read_certificate(path: Path) -> x509.Certificate:
    data = read_bytes(path, limit_mb=1)
    with naming(path):
        return parse_certificate(data)


def parse_key(text: str) -> rsa.RSAPrivateKey:
    try:
        key = serialization.load_pem_private_key(text.encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InputError("must be an RSA private key in PEM form, without a passphrase")
    return key


def application_uri(certificate: x509.Certificate) -> str:
    """The URI in the certificate. A server refuses a client that calls itself anything else."""
    for extension in certificate.extensions:
        if isinstance(names := extension.value, x509.SubjectAlternativeName):
            for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError("names no application URI; `mpcd certificate` makes one that does")


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, as OPC UA servers show it. The pin itself is the whole certificate."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def validity(certificate: x509.Certificate) -> tuple[bool, str]:
    """Whether it is valid now and for some time yet, and the same in words."""
    now, end = datetime.now(UTC), certificate.not_valid_after_utc
    if now < (start := certificate.not_valid_before_utc):
        return False, f"is not valid before {start:%Y-%m-%d}; check the clocks"
    if now > end - NOTICE:
        return False, f"{'expired' if now > end else 'expires'} on {end:%Y-%m-%d}; renew it"
    return True, f"valid until {end:%Y-%m-%d}"
