"""The keys of [opcua] that say where the server is, how to log in, and how long to wait."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, StrictBool, model_validator

from mpcd.site.fields import KeyProblem, Name, Seconds, Section, lasting
from mpcd.site.secret import Secret
from mpcd_models.errors import InputError

CERTIFICATE_KEYS = (
    "certificate",
    "server_certificate",
    "redundant_server_certificate",
    "user_certificate",
)


def check_endpoint(text: str) -> str:
    match = re.fullmatch(r"opc\.tcp://(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})(/\S*)?", text)
    if not match or not 0 < int(match[1]) < 65536:
        raise InputError('write it like "opc.tcp://scada.example:4840", with no login in it')
    try:
        urlsplit(text)
    except ValueError:
        raise InputError("has no IPv6 address between its brackets") from None
    return text


def is_loopback(endpoint: str) -> bool:
    host = urlsplit(endpoint).hostname or ""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


Url = Annotated[str, AfterValidator(check_endpoint)]
Policy = Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]


class ConnectionSection(Section):
    # Half a set of keys must not pass for a secured connection.
    needs = {
        "server_certificate": ("certificate", "private_key"),
        "certificate": ("server_certificate",),
        "private_key": ("server_certificate",),
        "security_policy": ("server_certificate",),
        "redundant_server_certificate": ("redundant_endpoint", "server_certificate"),
        "username": ("password",),
        "password": ("username",),
        "user_certificate": ("user_private_key", "server_certificate"),
        "user_private_key": ("user_certificate",),
    }
    exclusive = (("user_certificate", "username"),)

    endpoint: Url
    redundant_endpoint: Url | None = None
    server_certificate: Path | None = None
    redundant_server_certificate: Path | None = None
    certificate: Path | None = None
    private_key: Secret | None = None
    security_policy: Policy = "Basic256Sha256"
    username: Name | None = None
    password: Secret | None = None
    user_certificate: Path | None = None
    user_private_key: Secret | None = None
    insecure_control: StrictBool = False
    timeout: Annotated[Seconds, lasting(None, "60 s")] = 5
    read_back: Annotated[Seconds, lasting(None, "120 s")] = 15
    pulse: Annotated[Seconds, lasting(None, "30 s")] = 1

    @model_validator(mode="after")
    def _safe(self) -> Self:
        if self.redundant_endpoint == self.endpoint:
            raise KeyProblem("redundant_endpoint", "is the same as endpoint; remove it")
        local = all(map(is_loopback, self.endpoints.values()))
        if self.password and not self.server_certificate and not local:
            mend = "set up security with `mpcd certificate` before adding the login"
            raise KeyProblem("password", f"would cross the network unprotected; {mend}")
        return self

    @property
    def endpoints(self) -> dict[str, str]:
        """By key, in the order in which they are first tried."""
        both = {"endpoint": self.endpoint, "redundant_endpoint": self.redundant_endpoint}
        return {key: url for key, url in both.items() if url}
