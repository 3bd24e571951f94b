"""The sections that say where records go: journal, InfluxDB, metrics and the status page."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from mpcd.site.fields import (
    URL_HOST,
    KeyProblem,
    Name,
    Seconds,
    Section,
    lasting,
    matching,
    requiring,
)
from mpcd.site.secret import Secret
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S


class JournalSection(Section):
    path: Path | None = None
    keep: Annotated[Seconds, lasting("30 d", "36500 d")] = 400 * DAY_S
    """The forecast needs at least 30 days."""


class InfluxSection(Section):
    url: Annotated[
        str,
        matching(
            rf"{URL_HOST}(/[\w./-]*)?", 'write it like "http://127.0.0.1:8086", with no login in it'
        ),
    ]
    bucket: str | None = None
    org: str = "mpcd"
    token: Secret | None = None
    database: str | None = None
    username: str = ""
    password: Secret | None = None

    @model_validator(mode="after")
    def _one_version(self) -> Self:
        if bool(self.bucket) == bool(self.database):
            raise KeyProblem((), "give either bucket (InfluxDB 2 and 3) or database (InfluxDB 1)")
        foreign = {"username", "password"} if self.bucket else {"org", "token"}
        for key in sorted(foreign & self.model_fields_set):
            raise KeyProblem(key, f"goes with {'database' if self.bucket else 'bucket'}; remove it")
        return self


def _address(text: object) -> tuple[str, int] | None:
    if text == "off":
        return None
    host, _, port = str(text).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f'cannot read "{text}"; write it like "127.0.0.1:9847", or "off"')
    return host.strip("[]"), int(port)


_Address = Annotated[tuple[str, int] | None, BeforeValidator(_address)]


class MetricsSection(Section):
    listen: _Address = ("127.0.0.1", 9847)


_ARGON2 = matching(
    r"(?a)\$argon2id\$v=\d+\$m=\d+,t=\d+,p=\d+\$[\w+/]+\$[\w+/]+",
    "must be the hash that `mpcd password NAME` prints, never a password",
)
_IN_A_FILE = requiring(lambda secret: not secret.env, "give a file or a credential")


class StatusSection(Section):
    needs = {"certificate": ("private_key",), "private_key": ("certificate",)}

    listen: _Address = ("127.0.0.1", 9848)
    users: dict[Name, Annotated[str, _ARGON2]] = {}
    certificate: Path | None = None
    private_key: Annotated[Secret, _IN_A_FILE] | None = None
