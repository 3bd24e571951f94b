"""The sections that say where records go: journal, InfluxDB, metrics and the status page."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from mpcd.site.fields import KeyProblem, Name, Seconds, Section
from mpcd.site.secret import Secret
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S


class JournalSection(Section):
    path: Path | None = None
    keep: Seconds = 400 * DAY_S

    @model_validator(mode="after")
    def _long_enough(self) -> Self:
        if not 30 * DAY_S <= self.keep <= 36500 * DAY_S:
            raise KeyProblem(
                ("keep",), 'must be from "30 d", which the forecast needs, to "36500 d"'
            )
        return self


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://(?:[\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?(/[\w./-]*)?", text):
        raise InputError('write it like "http://127.0.0.1:8086", with no login in it')
    return text


class InfluxSection(Section):
    url: Annotated[str, AfterValidator(_url)]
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
            raise KeyProblem(
                (key,), f"goes with {'database' if self.bucket else 'bucket'}; remove it"
            )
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


def _hashed(text: str) -> str:
    if not re.fullmatch(r"\$argon2id\$v=\d+\$m=\d+,t=\d+,p=\d+\$[\w+/]+\$[\w+/]+", text, re.ASCII):
        raise InputError("must be the hash that `mpcd password NAME` prints, never a password")
    return text


class StatusSection(Section):
    listen: _Address = ("127.0.0.1", 9848)
    users: dict[Name, Annotated[str, AfterValidator(_hashed)]] = {}
    certificate: Path | None = None
    private_key: Secret | None = None

    @model_validator(mode="after")
    def _whole_tls(self) -> Self:
        if bool(self.certificate) != bool(self.private_key):
            raise KeyProblem((), "TLS needs both certificate and private_key")
        if self.private_key and self.private_key.env:
            raise KeyProblem(("private_key",), "give a file or a credential")
        return self
