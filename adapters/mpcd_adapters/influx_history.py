"""Series out of InfluxDB, in InfluxQL, which every version speaks."""

from collections.abc import Iterator, Mapping
from typing import Any

import urllib3

from mpcd_adapters.influx import connection
from mpcd_models.errors import InputError

PAGE = 50_000
TIMEOUT_S = 60
LAST_NS = 9 * 10**18
"""InfluxDB's time ends in 2262."""
SHORTEST_WINDOW_NS = 3600 * 10**9
_FINAL_STATUSES = (401, 403, 404, 429)
"""Refusals that a shorter window of time would not mend."""


class _Refused(InputError):
    """The query may have asked for too much."""


class InfluxHistory:
    def __init__(self, url: str, database: str, username: str, password: str, token: str) -> None:
        self._url, self._database = url.rstrip("/"), database
        self._http = connection(username, password, token, TIMEOUT_S)

    def pages(self, measurement: str, field: str, tags: Mapping[str, str]) -> Iterator[list[Any]]:
        """Pairs of ns since 1970 and a value, oldest first.

        InfluxDB 3 Core reads about 72 h of data in one query. So the window of time is halved when
        a query is refused, and doubled when it is empty.
        """
        select = f"SELECT {_quoted(field)} FROM {_quoted(measurement)} WHERE "
        select += "".join(_quoted(k) + " = " + _quoted(v, "'") + " AND " for k, v in tags.items())
        after_ns, window_ns = 0, LAST_NS
        while after_ns < LAST_NS:
            until_ns = min(after_ns + window_ns, LAST_NS)
            try:
                rows = self._rows(f"{select}time > {after_ns} AND time <= {until_ns} LIMIT {PAGE}")
            except _Refused:
                if (window_ns := (until_ns - after_ns) // 2) < SHORTEST_WINDOW_NS:
                    raise
                continue
            # A server may cap a page below our limit, so only an empty one ends its window.
            if rows:
                yield rows
                after_ns = int(rows[-1][0])
            else:
                after_ns, window_ns = until_ns, 2 * window_ns

    def _rows(self, query: str) -> list[Any]:
        fields = {"db": self._database, "q": query, "epoch": "ns"}
        try:
            answer = self._http.request("GET", f"{self._url}/query", fields=fields)
        except urllib3.exceptions.HTTPError as error:
            raise InputError(self._failure(f"no answer ({error.__cause__ or error})")) from None
        if answer.status != 200:
            words = self._failure(f"HTTP {answer.status}: {answer.data.decode(errors='replace')}")
            raise InputError(words) if answer.status in _FINAL_STATUSES else _Refused(words)
        try:
            result = answer.json()["results"][0]
        except (ValueError, LookupError, TypeError):
            raise InputError(self._failure("the answer is not InfluxDB's")) from None
        if "error" in result:
            raise _Refused(self._failure(result["error"]))
        return [row for series in result.get("series", []) for row in series["values"]]

    def _failure(self, cause: str) -> str:
        cause = " ".join(cause.split())[:200]
        return f"InfluxDB at {self._url}: {cause}; check [influxdb] in the site file"


def _quoted(text: str, quote: str = '"') -> str:
    """InfluxQL has names in double quotes, and values in single ones."""
    escaped = text.replace("\\", "\\\\").replace("\n", "\\n").replace(quote, "\\" + quote)
    return quote + escaped + quote
