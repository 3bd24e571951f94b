"""Series out of InfluxDB, in InfluxQL, which every version speaks."""

from collections.abc import Iterator, Mapping
from typing import Any

import urllib3

from mpcd_models.errors import InputError

PAGE = 50_000
TIMEOUT_S = 60


class InfluxHistory:
    def __init__(self, url: str, database: str, username: str, password: str, token: str) -> None:
        self._url, self._database = url.rstrip("/"), database
        login = urllib3.make_headers(basic_auth=f"{username}:{password}") if username else {}
        login |= {"Authorization": f"Token {token}"} if token else {}
        self._http = urllib3.PoolManager(headers=login, timeout=TIMEOUT_S, retries=False)

    def pages(self, measurement: str, field: str, tags: Mapping[str, str]) -> Iterator[list[Any]]:
        """Pairs of ns since 1970 and a value, oldest first."""
        select = f"SELECT {_name(field)} FROM {_name(measurement)} WHERE "
        select += "".join(f"{_name(k)} = {_quoted(v)} AND " for k, v in tags.items())
        after_ns = 0
        # A server may cap a page below our limit, so only an empty one is the last.
        while rows := self._rows(f"{select}time > {after_ns} LIMIT {PAGE}"):
            yield rows
            after_ns = int(rows[-1][0])

    def _rows(self, query: str) -> list[Any]:
        fields = {"db": self._database, "q": query, "epoch": "ns"}
        try:
            answer = self._http.request("GET", f"{self._url}/query", fields=fields)
        except urllib3.exceptions.HTTPError as error:
            raise self._failure(f"no answer ({error.__cause__ or error})") from None
        if answer.status != 200:
            raise self._failure(f"HTTP {answer.status}: {answer.data.decode(errors='replace')}")
        try:
            result = answer.json()["results"][0]
        except (ValueError, LookupError, TypeError):
            raise self._failure("the answer is not InfluxDB's") from None
        if "error" in result:
            raise self._failure(result["error"])
        return [row for series in result.get("series", []) for row in series["values"]]

    def _failure(self, cause: str) -> InputError:
        cause = " ".join(cause.split())[:200]
        return InputError(f"InfluxDB at {self._url}: {cause}; check [influxdb] in the site file")


def _name(text: str) -> str:
    return _quoted(text, '"')


def _quoted(text: str, quote: str = "'") -> str:
    escaped = text.replace("\\", "\\\\").replace("\n", "\\n").replace(quote, "\\" + quote)
    return quote + escaped + quote
