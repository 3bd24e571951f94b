"""Published series, such as spot prices, from a table or from an HTTP JSON feed."""

import asyncio
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from mpcd_adapters.files import MB
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import read_table
from mpcd_models.errors import InputError, suggest
from mpcd_models.published import Published

TIMEOUT_S = 10
LIMIT_MB = 2
LARGEST = 1e9
_YEARS_S = range(946_684_800, 4_102_444_800)
"""From 2000 until 2100."""


def read_series(path: Path, zone: ZoneInfo, hints: Hints, column: str | None) -> Published:
    table = read_table(path, zone, hints, [column] if column else None).values
    if table.shape[1] > 1:
        raise InputError(
            f'{path}: has several series; name one, like column = "{table.columns[0]}"'
        )
    values = table.iloc[:, 0].to_numpy()
    if (np.abs(values) > LARGEST).any():
        raise InputError(f"{path}: has a value beyond {LARGEST:g}; remove it")
    times_s = np.asarray(table.index.to_numpy("datetime64[s]"), dtype=int)
    return Published.of_samples(times_s, values)


@dataclass(frozen=True)
class JsonFeed:
    """The three paths are keys joined by dots: to the list, and from an entry to its fields."""

    url: str
    list_path: str
    time_path: str
    value_path: str
    zone: ZoneInfo
    """Of times that have no offset."""
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    async def fetch(self) -> Published:
        try:
            return await asyncio.to_thread(self.parse, await self._download())
        except InputError as error:
            # The query may hold a key.
            raise InputError(f"{self.url.partition('?')[0]}: {error}") from None

    async def _download(self) -> bytes:
        import aiohttp  # slow to import, and most sites have no feed

        body = bytearray()
        try:
            async with (
                asyncio.timeout(TIMEOUT_S),
                aiohttp.ClientSession(headers=self.headers) as session,
                # A redirect would take the token to a server that the site file does not name.
                session.get(self.url, allow_redirects=False) as answer,
            ):
                if answer.status != 200:
                    mend = "the token" if answer.status in (401, 403) else "the url"
                    raise InputError(f"answers HTTP {answer.status}; check {mend}")
                async for chunk in answer.content.iter_chunked(2**16):
                    body += chunk
                    if len(body) > LIMIT_MB * MB:
                        raise InputError(f"sends over {LIMIT_MB} MB; ask for fewer days")
        except InputError:
            raise
        except TimeoutError:
            raise InputError(f"no whole answer within {TIMEOUT_S} s") from None
        except aiohttp.ClientConnectorError as error:
            raise InputError(f"cannot connect: {error.os_error}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise InputError(f"the request failed ({type(error).__name__})") from None
        return bytes(body)

    def parse(self, body: bytes) -> Published:
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            raise InputError("the answer is not JSON; check the url") from None
        if not isinstance(entries := _follow(document, self.list_path), list):
            raise InputError("no list is there; set `list` to the keys that lead to it")
        values: dict[int, float] = {}
        for entry in entries:
            stamp, value = _follow(entry, self.time_path), _number(_follow(entry, self.value_path))
            first_s, again_s = self._seconds(stamp)
            if first_s > again_s:  # the clocks skip it
                continue
            second = again_s if first_s in values else first_s
            if abs(values.get(second, value) - value) > 0:
                raise InputError(f"{stamp!r:.40} has two values; ask for one price area")
            values[second] = value
        times_s = sorted(values)
        series = Published.of_samples(
            np.array(times_s, int), np.array([values[s] for s in times_s])
        )
        if not len(series):
            raise InputError("the list holds no value")
        return series

    def _seconds(self, stamp: object) -> tuple[int, int]:
        """The two differ for a local time at which the clocks change."""
        try:
            if isinstance(stamp, str) and not stamp.isdecimal():
                time = datetime.fromisoformat(stamp)
                time = time.replace(tzinfo=time.tzinfo or self.zone)
                first_s, again_s = (int(time.replace(fold=fold).timestamp()) for fold in (0, 1))
            else:
                count = int(float(str(stamp)))
                first_s = again_s = count if count in _YEARS_S else count // 1000
            if first_s in _YEARS_S:
                return first_s, again_s
        except (ValueError, OverflowError):
            pass
        raise InputError(f"{stamp!r:.40} is no time in ISO 8601, or in s or ms since 1970")


def _follow(part: Any, path: str) -> Any:
    for key in path.split(".") if path else ():
        if isinstance(part, list) and key.isdecimal() and int(key) < len(part):
            part = part[int(key)]
        elif isinstance(part, dict) and key in part:
            part = part[key]
        else:
            keys = [k for k in part if k.isprintable()][:50] if isinstance(part, dict) else []
            mend = f"{suggest(key, keys):.200}" if keys else "check list, time and value"
            raise InputError(f'the answer has no "{key}"; {mend}')
    return part


def _number(value: object) -> float:
    """NaN for null, which feeds send for hours that are not yet published."""
    if value is None:
        return math.nan
    try:
        if abs(number := float(str(value))) <= LARGEST:
            return number
    except ValueError:
        pass
    raise InputError(f"{value!r:.40} is no usable number; check `value`")
