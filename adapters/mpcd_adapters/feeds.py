"""Published series, such as spot prices, from a table or from an HTTP feed."""

import asyncio
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urljoin, urlsplit
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpcd_adapters.files import MB
from mpcd_adapters.tables.clock import TableClock
from mpcd_adapters.tables.headings import ID, stamped_at
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import read_table
from mpcd_adapters.tables.samples import NO_NUMBERS
from mpcd_adapters.tables.series import Clash, ms_of
from mpcd_adapters.tables.source import Download
from mpcd_adapters.tables.times import DAY_MS, LOCAL
from mpcd_adapters.tables.zones import zone_in
from mpcd_models.errors import InputError, suggest
from mpcd_models.published import Published

TIMEOUT_S = 10
LIMIT_MB = 2
MOST_PAGES = 20
LARGEST = 1e9
_YEARS_S = range(946_684_800, 4_102_444_800)
"""From 2000 until 2100."""
_DAYS = {"from": -1, "today": 0, "tomorrow": 1, "until": 3}
"""The UTC midnights that a URL may name, in days from the last one."""


def read_series(
    path: Path | Download, zone: ZoneInfo, hints: Hints, column: str | None, per: str | None = None
) -> Published:
    """`per` is the energy that a price is said to be for."""
    table = read_table(path, zone, hints, [column] if column else None)
    name, *others = [name for name in table.values if not ID(str(name))] or table.values
    if others:
        names = suggest("", [str(name) for name in table.values])
        raise InputError(f'{path}: has several series; name one, like column = "{name}": {names}')
    unit = re.search(r"(?i)/ ?([km]wh)", f"{table.units.get(str(name), '')} {name}")
    if per and unit and unit[1].lower() != per.lower():
        raise InputError(f'{path}: its prices are per {unit[1]}, but per = "{per}"; correct that')
    if (table.values[name].abs() > LARGEST).any():
        raise InputError(f"{path}: has a value beyond {LARGEST:g}; remove it")
    notes = [note for note in table.notes if not note.endswith(NO_NUMBERS)]
    return _published(table.values[name], notes)


def _published(series: "pd.Series[float]", notes: Sequence[str]) -> Published:
    found = Published.of_samples(ms_of(series) // 1000, series.to_numpy())
    return replace(found, notes=tuple(notes))


@dataclass(frozen=True)
class JsonFeed:
    """The paths are keys joined by dots: to the list, and from an entry to its fields.

    An answer that is not JSON is read as a table.
    """

    url: str
    list_path: str
    time_path: str
    value_path: str
    zone: ZoneInfo
    """Of times that have no offset."""
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    query: Mapping[str, str] = field(default_factory=dict, repr=False)
    next_path: str | None = None
    """To the URL of the next page."""
    hints: Hints = field(default_factory=Hints)
    column: str | None = None
    per: str | None = None
    reworded: Callable[[str], str] = str
    """For messages that name flags."""

    async def fetch(self) -> Published:
        name = self.url.partition("?")[0]  # the query may hold a key
        try:
            found = await self._pages(_dated(self.url, datetime.now(UTC)))
        except InputError as error:
            raise InputError(f"{name}: {self.reworded(str(error))}") from None
        return replace(found, notes=tuple(f"{name}: {self.reworded(n)}" for n in found.notes))

    async def _pages(self, url: str) -> Published:
        pages = [await self._download(url)]
        while self.next_path and (following := _next_url(pages[-1], self.next_path, url)):
            if len(pages) == MOST_PAGES:
                raise InputError(f"has more than {MOST_PAGES} pages; ask for fewer days")
            pages.append(await self._download(url := following))
        return await asyncio.to_thread(self.parse, *pages)

    async def _download(self, url: str) -> bytes:
        import aiohttp  # slow to import, and most sites have no feed

        body, given = bytearray(), parse_qs(urlsplit(url).query)
        query = {key: value for key, value in self.query.items() if key not in given}
        try:
            async with (
                asyncio.timeout(TIMEOUT_S),
                aiohttp.ClientSession(headers=self.headers) as session,
                # A redirect would take the token to a server that the site file does not name.
                session.get(url, params=query or None, allow_redirects=False) as answer,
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

    def parse(self, body: bytes, *more: bytes) -> Published:
        if (document := _json(body)) is None:
            answer = Download("the answer is not JSON, and as a table", body)
            return read_series(answer, self.zone, self.hints, self.column, self.per)
        pairs = [pair for page in (document, *map(_json, more)) for pair in self._pairs(page)]
        clock_ms, offsets_min = np.array([_time(s) for s, _ in pairs], int).reshape(-1, 2).T
        values = np.array([_number(value) for _, value in pairs])
        if np.isnan(values).all():
            raise InputError("the list holds no value")
        key, day_ms = self.time_path.rpartition(".")[2], clock_ms % DAY_MS
        named = zone_in([key], self.zone) if (offsets_min == LOCAL).any() else None
        clock = TableClock(self.zone, self.hints, named, stamped_at(key))
        try:
            series = clock.series(self.value_path, (clock_ms - day_ms, day_ms, offsets_min), values)
        except Clash as clash:
            raise InputError(f"{clash}; ask for one price area, or pick it with where") from None
        cut = not self.next_path and isinstance(document, dict) and document.get("next")
        return _published(series, clock.notes + ['has more pages; set next = "next"'] * bool(cut))

    def _pairs(self, document: Any) -> Iterator[tuple[object, object]]:
        """Time and value, from a list of entries or from two lists side by side."""
        entries, paths = _follow(document, self.list_path), (self.time_path, self.value_path)
        if isinstance(entries, list) and not _parallel(entries, paths):
            wanted = [condition.split("=", 1) for condition in self.hints.where or ()]
            for entry in entries:
                if all(_has(entry, *condition) for condition in wanted):
                    yield _follow(entry, self.time_path), _follow(entry, self.value_path)
            return
        if not _parallel(entries, paths):
            raise InputError("no list is there; set `list` to the keys that lead to it")
        times, values = (_follow(entries, path) for path in paths)
        if len(times) != len(values):
            raise InputError(f"has {len(times)} times but {len(values)} values")
        yield from zip(times, values, strict=True)


def _parallel(part: Any, paths: Sequence[str]) -> bool:
    try:
        lists = [_follow(part, path) for path in paths]
    except InputError:
        return False
    # Rows such as [time, value] are lists too, and "0" and "1" are then places in each.
    return isinstance(part, dict) and all(isinstance(each, list) for each in lists)


def _has(entry: Any, path: str, value: str) -> bool:
    cells = entry.values() if isinstance(entry, dict) and not path else [_follow(entry, path)]
    return any(str(cell).casefold() == value.casefold() for cell in cells)


def _dated(url: str, now: datetime) -> str:
    """With a date for each field such as {from:%Y%m%d}."""
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)

    def day(match: re.Match[str]) -> str:
        return format(midnight + timedelta(_DAYS[match[1]]), match[2] or "%Y-%m-%d")

    return re.sub(rf"\{{({'|'.join(_DAYS)})(?::([^{{}}]*))?\}}", day, url)


def _json(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _next_url(body: bytes, path: str, url: str) -> str | None:
    try:
        link = _follow(_json(body), path)
        following = urljoin(url, link) if link and isinstance(link, str) else None
        elsewhere = following and urlsplit(following)[:2] != urlsplit(url)[:2]
    except (InputError, ValueError):  # a last page often has no such key
        return None
    if elsewhere:
        raise InputError("its next page is on another server, which may not have the token")
    return following


def _time(stamp: object) -> tuple[int, int]:
    """ms since 1970 on its clock, and that clock's offset in minutes, or `LOCAL`."""
    try:
        if isinstance(stamp, str) and not stamp.isdecimal():
            time = datetime.fromisoformat(stamp)
            second = int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
            offset_min = 0 if time.tzinfo else LOCAL
        else:
            count = int(float(str(stamp)))
            second, offset_min = count if count in _YEARS_S else count // 1000, 0
        if second in _YEARS_S:
            return 1000 * second, offset_min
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
