"""A list of values over time in JSON. It is rewritten as a plain table, for the one reader, so
that a publisher's JSON has the same zone and stamps as its CSV."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from mpcd_adapters.files import as_text, naming, read_text
from mpcd_adapters.tables.headings import ID, stamped_at
from mpcd_adapters.tables.hints import Decimal, Hints, StampedAt
from mpcd_adapters.tables.reader import SeriesTable, read_table
from mpcd_adapters.tables.source import Download
from mpcd_adapters.tables.zones import zone_in
from mpcd_models.errors import InputError, suggest

LIMIT_MB = 20
LARGEST = 1e9
DEEPEST = 10
SUMMARY_ENTRIES = 12
"""A list that is shorter than this, beside a longer one, sums that up by blocks or days."""
_YEARS_S = range(946_684_800, 4_102_444_800)
"""From 2000 until 2100."""
_UNIT_KEY = re.compile(r"(?i)units?|currency")

Entry = dict[str, Any]
"""One item of the list, flattened: its fields by their keys, joined with dots."""


class JsonPaths(NamedTuple):
    """Keys joined by dots: to the list, and from an entry to its fields. An empty one is sought."""

    list: str = ""
    time: str = ""
    value: str = ""


def is_json(source: Path | Download) -> bool:
    if isinstance(source, Path) and not source.is_file():
        return False
    with (
        suppress(OSError),
        source.open("rb") if isinstance(source, Path) else io.BytesIO(source.body) as file,
    ):
        return bool(re.match(r'\s*(\{|\[\s*[][{"])', as_text(file).read(1000)))
    return False


def read_json_or_table(
    source: Path | Download,
    zone: ZoneInfo,
    hints: Hints,
    column: str | None,
    paths: JsonPaths,
    most: int = 1,
) -> SeriesTable:
    """The series named `column`. Without a name: all of a table's, or up to `most` of JSON's."""
    if not is_json(source):
        return read_table(source, zone, hints, [column] if column else None)
    if isinstance(source, Path):
        texts: list[str | bytes] = [read_text(source, LIMIT_MB)]
    else:
        texts = [source.body, *source.more_pages]
    try:
        documents = [json.loads(text) for text in texts]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: is not JSON: {error}") from None
    with naming(source):
        rows, names, unit, notes = _plain(documents, paths, column, hints.where or (), most)
    csv.writer(text := io.StringIO()).writerows(rows)
    plain = Download(str(source), text.getvalue().encode(errors="replace"))
    found = read_table(plain, zone, replace(hints, where=None, decimal=Decimal.POINT), names)
    units = {name: unit for name in names if not re.search("(?i)[km]wh", name)}  # or has its own
    return replace(found, units=units, notes=notes + found.notes)


def _plain(
    documents: list[Any], paths: JsonPaths, column: str | None, where: Sequence[str], most: int
) -> tuple[list[list[Any]], list[str], str, list[str]]:
    """The table's rows, the names of its series, the unit that the document gives, and notes."""
    first = documents[0]
    place = paths.list or _the_list(first, paths)
    entries = [entry for page in documents for entry in _entries(follow(page, place), paths)]
    for key, value in (condition.split("=", 1) for condition in where):
        entries = _picked(entries, key, value)
    if not (seen := _examples(entries)):
        raise InputError("the list holds no value")
    clocks = [key for key, cell in seen.items() if _reads(_time, cell)]
    keys = list(dict.fromkeys(key for entry in entries for key in entry))
    time = _key(paths.time, keys) if paths.time else _the_time(entries, clocks)
    numbers = [k for k, cell in seen.items() if k not in clocks and _reads(_number, cell)]
    wanted = paths.value or column or ("value" if "value" in keys and most == 1 else "")
    series = [_key(wanted, keys)] if wanted else [key for key in numbers if not ID(key)]
    if len(series) > most:
        mend = f'name one, like value = "{series[0]}": {suggest("", series):.300}'
        raise InputError(f"has {len(series)} series, and the limit is {most}; {mend}")
    if not seen.keys() & series:
        raise InputError("the list holds no value")
    words = [key for key in seen if key not in (*clocks, *numbers, *series, time)]
    labels = _telling_apart(entries, time, words[:20])
    around = _around(first, place)
    clock = _offset(around["utc_offset_seconds"]) if "utc_offset_seconds" in around else None
    rows = [
        [
            _time(entry.get(time), clock).isoformat(),
            *(_number(entry.get(key)) for key in series),
            *(entry.get(key) for key in labels),
        ]
        for entry in entries
    ]
    unit = " ".join(str(cell) for key, cell in (around | seen).items() if _UNIT_KEY.fullmatch(key))
    sought = not (paths.time or time == "time") or place != paths.list
    notes = [f'read list = "{place}" by time = "{time}"'] * sought
    if len(documents) == 1 and isinstance(first, dict) and first.get("next"):
        notes.append('has more pages; set next = "next"')
    return [[time.rpartition(".")[2], *series, *labels], *rows], series, unit, notes


def follow(part: Any, path: str) -> Any:
    """The part of a document to which keys or indexes, joined by dots, lead."""
    for key in path.split(".") if path else ():
        if isinstance(part, list) and key.isdecimal() and int(key[:9]) < len(part):
            part = part[int(key[:9])]
        else:
            part = part[_key(key, list(part) if isinstance(part, dict) else [])]
    return part


def _key(wanted: str, keys: list[str]) -> str:
    """The last part of a path will do, where only one path ends in it."""
    if wanted in keys:
        return wanted
    if len(ending := [key for key in keys if key.endswith(f".{wanted}")]) == 1:
        return ending[0]
    known = [key for key in keys if key.isprintable()][:50]
    mend = f"{suggest(wanted, known):.200}" if known else "check list, time and value"
    raise InputError(f'has no "{wanted}"; {mend}')


def _children(part: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(part, dict | list) and path.count(".") < DEEPEST:
        for key, child in part.items() if isinstance(part, dict) else enumerate(part):
            yield f"{path}.{key}" if path else str(key), child


def _leaves(part: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    for own, child in _children(part, path):
        yield from _leaves(child, own) if isinstance(child, dict | list) else [(own, child)]


def _entries(part: Any, paths: JsonPaths) -> list[Entry]:
    """From a list of entries, or from lists side by side."""
    if isinstance(part, list):
        return [dict(_leaves(entry)) for entry in part]
    lists = dict(_children(part))
    for path in filter(None, (paths.time, paths.value)):
        with suppress(InputError):
            lists[path] = follow(part, path)
    lists = {key: own for key, own in lists.items() if isinstance(own, list) and own}
    clocks = (own for own in lists.values() if _reads(_time, own[0]))
    if not (times := lists.get(paths.time) or next(clocks, None)):
        raise InputError("no list of times is there; set `list` to the keys that lead to it")
    if len(values := lists.get(paths.value, times)) != len(times):
        raise InputError(f"has {len(times)} times but {len(values)} values")
    lists = {key: own for key, own in lists.items() if len(own) == len(times)}
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _the_list(document: Any, paths: JsonPaths) -> str:
    """The path to the one list with times and numbers. Without any, the whole document."""
    lengths, waiting = {}, [("", document)]
    while waiting:
        path, part = waiting.pop()
        with suppress(InputError):
            entries = _entries(part, paths)
            seen = _examples(entries)
            if not path and {paths.time or "time", paths.value or "value"} <= seen.keys():
                return path
            if all(any(_reads(kind, cell) for cell in seen.values()) for kind in (_time, _number)):
                lengths[path] = len(entries)
        waiting += (own for own in _children(part, path) if isinstance(own[1], dict | list))
    least = min(max(lengths.values(), default=0), SUMMARY_ENTRIES)
    first, *others = sorted(path for path, count in lengths.items() if count >= least) or [""]
    if others:
        some = suggest("", [first, *others][:20])
        raise InputError(f'has several lists; name one, like list = "{first}": {some:.300}')
    return first


def _the_time(entries: list[Entry], clocks: list[str]) -> str:
    """The start rather than the end, and UTC rather than a local clock."""

    def doubts(key: str) -> tuple[object, ...]:
        count = len({str(entry.get(key)) for entry in entries})
        side = (StampedAt.START, None, StampedAt.END).index(stamped_at(key))
        return key != "time", count == 1, side, -count, not zone_in([key], ZoneInfo("UTC"))

    if not clocks:
        raise InputError("its list has no time in ISO 8601, or in s or ms since 1970; check `list`")
    return min(clocks[:20], key=doubts)


def _picked(entries: list[Entry], key: str, value: str) -> list[Entry]:
    def cells(entry: Entry) -> list[str]:
        return [str(cell) for own, cell in entry.items() if key in ("", own)]

    found = [e for e in entries if value.casefold() in map(str.casefold, cells(e))]
    if entries and not found:
        if key:
            _key(key, list(entries[0]))
        known = sorted({cell for entry in entries[:50] for cell in cells(entry)})[:200]
        raise InputError(f'where: no entry has "{value}"; {suggest(value, known):.300}')
    return found


def _telling_apart(entries: list[Entry], time: str, keys: list[str]) -> list[str]:
    """Of `keys`, the ids and those in which entries of one time differ."""

    def count(*own: str) -> int:
        return len({tuple(str(entry.get(key)) for key in own) for entry in entries})

    times = count(time)
    return [key for key in keys if ID(key) or count(time, key) > times]


def _examples(entries: list[Entry]) -> Entry:
    """For each key, its first number, or else its first value."""
    seen: Entry = {}
    for key, cell in (field for entry in entries for field in entry.items()):
        first = seen.get(key)
        if first is None or (isinstance(cell, int | float) and not _reads(_number, first)):
            seen[key] = cell
    return {key: cell for key, cell in seen.items() if cell is not None}


def _around(document: Any, place: str) -> Entry:
    """The plain fields on the way to the list, which say what holds for all of it."""
    keys = place.split(".")
    parts = (follow(document, ".".join(keys[:depth])) for depth in range(len(keys) + 1))
    fields = (field for part in parts if isinstance(part, dict) for field in part.items())
    return {key: cell for key, cell in fields if isinstance(cell, str | int | float)}


def _reads(read: Callable[[Any], object], cell: object) -> bool:
    try:
        return read(cell) is not None
    except InputError:
        return False


def _offset(seconds: Any) -> tzinfo:
    """Open-Meteo's holds for the whole answer, even where the place changes to summer time."""
    try:
        return timezone(timedelta(minutes=int(seconds) // 60))
    except (ValueError, OverflowError):
        raise InputError(f"{seconds!r:.40} is no offset from UTC in seconds") from None


def _time(stamp: object, clock: tzinfo | None = None) -> datetime:
    """A time without an offset gets `clock`."""
    with suppress(ValueError, OverflowError, OSError):
        if isinstance(stamp, str) and not stamp.isdecimal():
            time = datetime.fromisoformat(stamp)
        elif isinstance(stamp, str | int | float):
            count = int(float(stamp))
            time = datetime.fromtimestamp(count if count in _YEARS_S else count // 1000, UTC)
        else:
            raise ValueError
        if int(time.replace(tzinfo=time.tzinfo or UTC).timestamp()) in _YEARS_S:
            return time.replace(microsecond=0, tzinfo=time.tzinfo or clock)
    raise InputError(f"{stamp!r:.40} is no time in ISO 8601, or in s or ms since 1970")


def _number(value: object) -> float | None:
    """None for null, which feeds send for hours that are not yet published."""
    if value is None:
        return None
    with suppress(ValueError):
        if abs(number := float(str(value))) <= LARGEST:
            return number
    raise InputError(f"{value!r:.40} is no usable number; check `value`")
