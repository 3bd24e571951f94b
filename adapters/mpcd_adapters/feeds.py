"""Published series, such as spot prices, from a file or from an HTTP feed."""

import asyncio
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import parse_qs, urljoin, urlsplit
from zoneinfo import ZoneInfo

from mpcd_adapters.currencies import currencies_in
from mpcd_adapters.files import MB
from mpcd_adapters.tables.headings import ID, MONEY
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.json_lists import LARGEST as LARGEST
from mpcd_adapters.tables.json_lists import JsonPaths, follow, is_json, read_json_or_table
from mpcd_adapters.tables.samples import HOLDS_MONEY, NO_NUMBERS
from mpcd_adapters.tables.series import ms_of
from mpcd_adapters.tables.source import Download
from mpcd_models.errors import InputError, suggest
from mpcd_models.published import NOTHING, Published

TIMEOUT_S = 10
LIMIT_MB = 2
MOST_PAGES = 20
_DAYS = {"from": -1, "today": 0, "tomorrow": 1, "until": 3}
"""The UTC midnights that a URL may name, in days from the last one."""
_DATE = re.compile(rf"\{{({'|'.join(_DAYS)})(?::([^{{}}]*))?\}}")
_AS_TABLE = "the answer is not JSON, and as a table"

Reader = Callable[[Download], Mapping[str, Published]]
"""From an answer to its series, by name."""


def read_series(
    path: Path | Download,
    zone: ZoneInfo,
    hints: Hints,
    column: str | None,
    per: str | None = None,
    currency: str = "",
    paths: JsonPaths | None = None,
) -> Published:
    """One series from a table or from JSON: the only one, or the one that `column` names.

    `per` and `currency` are what the site file says that a price is in. The source must agree.
    """
    table = read_json_or_table(path, zone, hints, column, paths or JsonPaths())
    name, *others = [name for name in table.values if not ID(str(name))] or table.values
    if others:
        names = suggest("", [str(name) for name in table.values])
        raise InputError(f'{path}: has several series; name one, like column = "{name}": {names}')
    said = [table.units.get(str(name), ""), str(name)]
    dropped = [note for note in table.notes if note.endswith(HOLDS_MONEY)]
    if per and dropped and not (MONEY(str(name)) or any(map(currencies_in, said))):
        raise InputError(
            f'{path}: "{name}" may be no price ({dropped[0]}); name the price\'s column'
        )
    _check_units(said, per, currency, path)
    if ((series := table.values[name]).abs() > LARGEST).any():
        raise InputError(f"{path}: has a value beyond {LARGEST:g}; remove it")
    found = Published.of_samples(ms_of(series) // 1000, series.to_numpy())
    return replace(found, notes=tuple(n for n in table.notes if not n.endswith(NO_NUMBERS)))


def _check_units(said: list[str], per: str | None, currency: str, path: Path | Download) -> None:
    """`said` are the texts that may name a price's unit, the surest first."""
    energy = re.search(r"(?i)(?:/|per)[ _]?([km]wh)", " ".join(said))
    if per and energy and energy[1].lower() != per.lower():
        raise InputError(f'{path}: its prices are per {energy[1]}, but per = "{per}"; correct that')
    ours = currencies_in(currency) or set(re.findall("^[A-Z]{3}$", currency))
    # A lone letter, such as the heading "p", names no currency.
    text = next((t for t in said if not re.fullmatch(r"\w", t) and currencies_in(t)), "")
    if ours and text and ours.isdisjoint(currencies_in(text)):
        raise InputError(
            f'{path}: its prices are in "{text:.60}", but site.currency is "{currency}";'
            " give the factor that converts them"
        )


@dataclass(frozen=True)
class Feed:
    url: str
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    query: Mapping[str, str] = field(default_factory=dict, repr=False)
    next_path: str | None = None
    """The keys, joined by dots, that lead to the URL of the next page."""

    @property
    def name(self) -> str:
        return self.url.partition("?")[0]  # the query may hold a key

    async def read(self, reader: Reader, now: datetime) -> dict[str, Published]:
        """The feed's series by name. Where it has an answer for each day, some days may be
        missing, as tomorrow is until noon. The caller judges whether they are due."""
        found: dict[str, Published] = {}
        faults: dict[str, str] = {}
        for url, day in _urls(self.url, now).items():
            try:
                answer = await asyncio.to_thread(reader, await self._pages(url))
            except InputError as error:
                faults[day] = str(error).removeprefix("the answer: ")
                continue
            found |= {k: found.get(k, NOTHING).updated(series) for k, series in answer.items()}
        if not found:
            raise InputError(f"{self.name}: {faults.get('today') or next(iter(faults.values()))}")
        lacking = [f"nothing for {day}: {fault}" for day, fault in faults.items()]
        return {
            key: replace(own, notes=tuple(f"{self.name}: {n}" for n in (*own.notes, *lacking)))
            for key, own in found.items()
        }

    async def _pages(self, url: str) -> Download:
        pages = [await self._download(url)]
        while self.next_path and (
            following := await asyncio.to_thread(_next_url, pages[-1], self.next_path, url)
        ):
            if len(pages) == MOST_PAGES:
                raise InputError(f"has more than {MOST_PAGES} pages; ask for fewer days")
            pages.append(await self._download(url := following))
        answer = Download("the answer", pages[0], pages[1:])
        return answer if is_json(answer) else replace(answer, name=_AS_TABLE)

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


def _urls(url: str, now: datetime) -> dict[str, str]:
    """The URL with a date in each field such as {from:%Y%m%d}, and the name of its day. One that
    names a single day is asked for three UTC days, which cover the site's today and tomorrow."""
    midnight = now.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)

    def dated(days: Mapping[str, int]) -> str:
        return _DATE.sub(
            lambda m: format(midnight + timedelta(days[m[1]]), m[2] or "%Y-%m-%d"), url
        )

    if {name for name, _ in _DATE.findall(url)} not in ({"today"}, {"tomorrow"}):
        return {dated(_DAYS): "today"}
    days = {"yesterday": -1, "today": 0, "tomorrow": 1}
    return {dated(dict.fromkeys(_DAYS, day)): name for name, day in days.items()}


def _next_url(body: bytes, path: str, url: str) -> str | None:
    try:
        link = follow(json.loads(body), path)
        following = urljoin(url, link) if link and isinstance(link, str) else None
        elsewhere = following and urlsplit(following)[:2] != urlsplit(url)[:2]
    except (InputError, ValueError, RecursionError):  # a last page often has no such key
        return None
    if elsewhere:
        raise InputError("its next page is on another server, which may not have the token")
    return following
