"""A copy of the journal in InfluxDB. It is fed from the journal, so an outage leaves no gap.

The vendor's clients each speak to one version only, so this posts the line protocol itself.
"""

import asyncio
import logging
import math
import re
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from urllib.parse import urlencode

import urllib3

from mpcd_adapters.journal import Journal, Record

log = logging.getLogger(__name__)

TIMEOUT_S = 10
BATCH = 1000
MOST_BYTES = 900_000
"""The size of a request. A proxy commonly takes 1 MiB, and InfluxDB 3 takes 10."""
LONGEST_PAUSE_S = 3600
_STORED, _TOO_LARGE = 204, 413
_ABOUT_POINTS = (201, 400, _TOO_LARGE, 422)
"""Statuses for which the points may be at fault. 201 is InfluxDB Cloud's for a partial write."""
_NO_POINTS = re.compile(r"\{.*(points|empty)|write was empty")
"""How versions 2 (in JSON) and 3 (in plain text) refuse an empty write, once the login is good."""
_ESCAPES = str.maketrans({c: f"\\{c}" for c in ",= "} | {"\n": r"\n", "\r": r"\r", "\t": r"\t"})


class InfluxError(Exception):
    def __init__(self, message: str, status: int | None = None, retry_after_s: float = 0) -> None:
        super().__init__(f"HTTP {status}: {' '.join(message.split())[:300]}" if status else message)
        self.status, self.retry_after_s = status, retry_after_s


def connection(username: str, password: str, token: str, timeout_s: float) -> urllib3.PoolManager:
    """urllib3's own login header is Latin-1, and InfluxDB compares passwords as UTF-8."""
    login = "Basic " + b64encode(f"{username}:{password}".encode()).decode() if username else ""
    login = "Token " + token.encode().decode("latin-1") if token else login
    headers = {"Authorization": login} if login else {}
    return urllib3.PoolManager(headers=headers, timeout=timeout_s, retries=False)


class Influx:
    """Writes to one database or bucket."""

    def __init__(self, url: str, route: str, http: urllib3.PoolManager) -> None:
        self.url, self._route, self._http = url.rstrip("/"), route, http

    def write(self, lines: list[str]) -> None:
        """Store lines whose times are in ms, or raise `InfluxError`."""
        try:
            answer = self._http.request("POST", self.url + self._route, "\n".join(lines).encode())
        except urllib3.exceptions.HTTPError as error:
            raise InfluxError(str(error.__cause__ or error)) from None
        except ValueError:  # its message would show the header
            raise InfluxError("the token has a line break in it") from None
        if answer.status == 200:
            raise InfluxError("the answer is not InfluxDB's; check the url", answer.status)
        if answer.status != _STORED:
            retry_after_s = 0.0
            with suppress(urllib3.exceptions.InvalidHeader):
                retry_after_s = urllib3.Retry().get_retry_after(answer) or 0.0
            raise InfluxError(answer.data.decode(errors="replace"), answer.status, retry_after_s)

    def check(self) -> None:
        """Raise `InfluxError` if points could not be stored. Stores nothing."""
        try:
            self.write(["# no points"])
        except InfluxError as error:
            if error.status != 400 or not _NO_POINTS.search(str(error)):
                raise


class InfluxV1(Influx):
    def __init__(self, url: str, database: str, username: str = "", password: str = "") -> None:
        query = urlencode({"db": database, "precision": "ms"})
        super().__init__(url, f"/write?{query}", connection(username, password, "", TIMEOUT_S))


class InfluxV2(Influx):
    """InfluxDB 2, and 3, where the bucket is the database."""

    def __init__(self, url: str, bucket: str, org: str, token: str) -> None:
        query = urlencode({"org": org, "bucket": bucket, "precision": "ms"})
        super().__init__(url, f"/api/v2/write?{query}", connection("", "", token, TIMEOUT_S))


def to_lines(record: Record, site: str) -> Iterator[str]:
    """A record of the future becomes future points, which the next cycle's overwrite."""
    tags = {"name": record.name, "site": site}
    series = ",".join([record.kind, *(f"{k}={_escaped(v)}" for k, v in tags.items() if v)])
    fields = dict(sorted(record.fields.items()))
    for i, offset_s in enumerate(fields.pop("offsets_s", [0])):
        own = {key: _field(v[i] if isinstance(v, list) else v) for key, v in fields.items()}
        if pairs := ",".join(f"{_escaped(key)}={text}" for key, text in own.items() if text):
            yield f"{series} {pairs} {round(1000 * (record.time.timestamp() + offset_s))}"


def _escaped(name: str) -> str:
    """The protocol has no escape for a backslash at the end, so that becomes an escaped space."""
    return name.translate(_ESCAPES) + " " * name.endswith("\\")


def _field(value: float | str | None) -> str:
    """Empty if it cannot be stored. All numbers are floats, as a field keeps its first type."""
    if isinstance(value, str):
        return '"' + re.sub(r'["\\]', r"\\\g<0>", value) + '"'
    return "" if value is None or not math.isfinite(value) else str(float(value)).removesuffix(".0")


class InfluxFeed:
    """A point that is sent twice overwrites itself, so whatever is in doubt is sent again."""

    def __init__(self, journal: Journal, influx: Influx, site: str) -> None:
        self._journal, self._influx, self._site = journal, influx, site
        self._busy, self._most_bytes, self._resume_s = asyncio.Lock(), MOST_BYTES, 0.0
        self._refusals: list[InfluxError] = []
        self.connected: bool | None = None

    async def send(self) -> None:
        """Send all that the server has not yet taken. Failure is logged and left for next time."""
        async with self._busy:
            while time.monotonic() >= self._resume_s:
                records, mark = self._journal.unsent("influxdb", BATCH)
                if not records or not await asyncio.to_thread(self._delivered, records):
                    return
                if not self._journal.confirm("influxdb", mark):
                    return

    def _delivered(self, records: list[Record]) -> bool:
        self._refusals = []
        try:
            self._store([line for r in records for line in to_lines(r, self._site)])
        except InfluxError as error:
            if self.connected is not False:
                log.warning("InfluxDB at %s: %s; will catch up", self._influx.url, error)
            self.connected = False
            self._resume_s = time.monotonic() + min(error.retry_after_s, LONGEST_PAUSE_S)
            return False
        if self._refusals:
            log.warning("InfluxDB refuses some points: %s", self._refusals[0])
        if not self.connected:
            log.info("writing to InfluxDB at %s", self._influx.url)
        self.connected = True
        return True

    def _store(self, lines: list[str], again: bool = False) -> None:
        """Halve the batch until each line is stored, or refused for a fault of its own."""
        size = sum(len(line.encode()) + 1 for line in lines)
        if len(lines) <= 1 or size <= self._most_bytes:
            try:
                return self._influx.write(lines) if lines else None
            except InfluxError as error:
                if error.status not in _ABOUT_POINTS:
                    raise
                self._prove_server(error)
                # In a partial write, the server has judged each line by itself.
                if again or error.status == 201 or "partial write" in str(error):
                    return self._refusals.append(error)
                if len(lines) == 1:
                    return self._store(lines, again=True)
                if error.status == _TOO_LARGE:
                    self._most_bytes = size // 2
        self._store(lines[: len(lines) // 2])
        return self._store(lines[len(lines) // 2 :])

    def _prove_server(self, error: InfluxError) -> None:
        """Raise unless the server stores a point that cannot be wrong: a wrong URL refuses all."""
        probe = Record(datetime.now(UTC), "refusal", "", {"status": error.status})
        self._influx.write(list(to_lines(probe, self._site)))
