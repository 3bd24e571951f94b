"""A copy of the journal in InfluxDB. It is fed from the journal, so an outage leaves no gap.

influxdb-client is slow to import, so a site without InfluxDB is spared it.
"""

import asyncio
import logging
from collections.abc import Iterator
from datetime import timedelta
from typing import Protocol
from urllib.parse import urlencode

import urllib3

from mpcd_adapters.journal import Journal, Record

log = logging.getLogger(__name__)

TIMEOUT_S = 10
BATCH = 1000
_BAD_POINTS = (400, 422)
"""The server keeps the good points of such a batch; sending it again would change nothing."""


class InfluxError(Exception):
    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(f"HTTP {status}: {message.strip()[:300]}" if status else message)
        self.status = status


class Influx(Protocol):
    url: str

    def write(self, lines: list[str]) -> None:
        """Times are in milliseconds."""

    def check(self) -> None:
        """Raise `InfluxError` if points could not be stored. Stores nothing."""


class InfluxV1:
    """InfluxDB before 1.8 lacks the route that influxdb-client writes to."""

    def __init__(self, url: str, database: str, username: str = "", password: str = "") -> None:
        self.url = url.rstrip("/")
        self._query = urlencode({"db": database, "precision": "ms"})
        login = urllib3.make_headers(basic_auth=f"{username}:{password}") if username else {}
        self._http = urllib3.PoolManager(headers=login, timeout=TIMEOUT_S, retries=False)

    def write(self, lines: list[str]) -> None:
        body = "\n".join(lines).encode()
        try:
            answer = self._http.request("POST", f"{self.url}/write?{self._query}", body=body)
        except urllib3.exceptions.HTTPError as error:
            raise InfluxError(_cause(error)) from None
        if answer.status >= 300:
            raise InfluxError(answer.data.decode(errors="replace"), answer.status)

    def check(self) -> None:
        self.write([])


class InfluxV2:
    """InfluxDB 2, and 3, where the bucket is the database."""

    def __init__(self, url: str, bucket: str, org: str, token: str) -> None:
        from influxdb_client.client.influxdb_client import InfluxDBClient
        from influxdb_client.client.write_api import SYNCHRONOUS

        self.url, self._bucket = url, bucket
        self._client = InfluxDBClient(url, token or "none", org=org, timeout=TIMEOUT_S * 1000)
        self._api = self._client.write_api(SYNCHRONOUS)

    def write(self, lines: list[str]) -> None:
        from influxdb_client.rest import ApiException

        try:
            self._api.write(self._bucket, record="\n".join(lines), write_precision="ms")  # type: ignore[arg-type]
        except ApiException as error:
            raise InfluxError(str(error.message or error.reason), error.status) from None
        except urllib3.exceptions.HTTPError as error:
            raise InfluxError(_cause(error)) from None

    def check(self) -> None:
        try:
            self.write(["# no points"])
        except InfluxError as error:
            # Some versions object to a body without points, but only after login and bucket.
            if error.status not in _BAD_POINTS:
                raise


def _cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return str(error)


def to_lines(record: Record, site: str) -> Iterator[str]:
    """A record of the future becomes future points, which the next cycle's overwrite."""
    from influxdb_client.client.write.point import Point

    fields = dict(record.fields)
    for i, offset_s in enumerate(fields.pop("offsets_s", [0])):
        point = Point(record.kind).tag("site", site).tag("name", record.name)  # type: ignore[no-untyped-call]
        for key, value in fields.items():
            one = value[i] if isinstance(value, list) else value
            # A field keeps the type of its first value, and only numbers can be averaged.
            point.field(key, one if one is None or isinstance(one, str) else float(one))
        yield point.time(record.time + timedelta(seconds=offset_s), "ms").to_line_protocol()


class InfluxFeed:
    def __init__(self, journal: Journal, influx: Influx, site: str) -> None:
        self._journal, self._influx, self._site = journal, influx, site
        self._busy = asyncio.Lock()
        self.connected: bool | None = None

    async def send(self) -> None:
        """Send all that the server has not yet taken. Failure is logged and left for next time."""
        async with self._busy:
            while True:
                records, mark = self._journal.unsent("influxdb", BATCH)
                if not records or not await asyncio.to_thread(self._delivered, records):
                    return
                if not self._journal.confirm("influxdb", mark):
                    return

    def _delivered(self, records: list[Record]) -> bool:
        try:
            self._influx.write([line for r in records for line in to_lines(r, self._site)])
        except InfluxError as error:
            if error.status not in _BAD_POINTS:
                if self.connected is not False:
                    log.warning("InfluxDB at %s: %s; will catch up", self._influx.url, error)
                self.connected = False
                return False
            log.warning("InfluxDB rejected some points: %s", error)
        if not self.connected:
            log.info("writing to InfluxDB at %s", self._influx.url)
        self.connected = True
        return True
