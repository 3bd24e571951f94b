"""Finding damage in a journal's file, and reading what is left of it.

SQLite's own `.recover` is only in its shell. Its checks read the whole file at once, which at
some GB would hold up the heartbeat, so a large file is checked and copied in slices.
"""

import json
import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from mpcd_adapters.journal_file import APPLICATION_ID, KINDS, unshared

THOROUGH_UP_TO = 20_000_000
"""The size in bytes beyond which only the newest records, and samples, are checked at once."""
NEWEST, SAMPLES, PER_SAMPLE = 20_000, 100, 100
_BYTES_OF_A_KIND = 1_000_000
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
_OWN_WORDS = b'"volume_m3":', b'"demand_m3h":'
_COLUMNS = "id, time_ms, kind, name, fields"
_FORWARDS = f"SELECT {_COLUMNS} FROM records WHERE id > ? ORDER BY id LIMIT ?"
_BACKWARDS = f"SELECT {_COLUMNS} FROM records WHERE id < ? ORDER BY id DESC LIMIT ?"
_CHECKED = f"""
SELECT {_COLUMNS}, EXISTS (
    SELECT 1 FROM records AS listed INDEXED BY records_by_kind
    WHERE (listed.kind, listed.time_ms, listed.id) = (records.kind, records.time_ms, records.id)
) FROM records WHERE id > ? ORDER BY id LIMIT ?
"""
_ENDS = "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records)"

Row = tuple[Any, ...]


class Unreadable(Exception):
    """A record is damaged, though SQLite finds its page whole."""


def decoded(time_ms: int, fields: str | bytes) -> tuple[datetime, dict[str, Any]]:
    for decode in (from_json, json.loads):  # the second is slower, but takes any text
        try:
            if isinstance(found := decode(fields), dict):
                return datetime.fromtimestamp(time_ms / 1000, UTC), found
        except (TypeError, ValueError, OverflowError, OSError):
            continue
    raise Unreadable("a record cannot be read")


def is_damage(error: Exception) -> bool:
    """Whether the file is damaged, as opposed to locked, forbidden, or on a full disk."""
    if isinstance(error, sqlite3.Error):
        code = getattr(error, "sqlite_errorcode", None)
        return "decode" in str(error) if code is None else code & 0xFF in _DAMAGE
    return isinstance(error, Unreadable)


def read_only(path: Path) -> sqlite3.Connection:
    path = path.resolve()
    # To read a journal at rest, SQLite would make files beside it, which an archive forbids.
    archived = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    return sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable={archived:d}", uri=True)


def damage_in(path: Path) -> str | None:
    """What is wrong with the file, if it is a journal and damaged. Nothing is changed."""
    if not _is_own(path):
        return None
    try:
        with closing(read_only(path)) as db:
            if path.stat().st_size > THOROUGH_UP_TO:
                first, last = (number or 0 for number in db.execute(_ENDS).fetchone())
                check_records(db, last - NEWEST, NEWEST)
                for sample in range(SAMPLES):
                    check_records(db, first - 1 + (last - first) * sample // SAMPLES, PER_SAMPLE)
            elif (found := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                return str(found).splitlines()[-1]
            else:
                check_records(db, 0, -1)
    except (sqlite3.Error, Unreadable) as error:
        return str(error) if is_damage(error) else None
    return None


def check_records(db: sqlite3.Connection, after: int, most: int) -> int | None:
    """Raises at damage in the next records. Returns the id of the last, if there are any."""
    number = None
    for number, time_ms, kind, name, fields, listed in db.execute(_CHECKED, (after, most)):
        if not listed or _types(kind, name) != (str, str):
            raise Unreadable(f"record {number} cannot be read")
        decoded(time_ms, fields)
    return number


def _is_own(path: Path) -> bool:
    """Whether the file is a journal: by its header, or, if that is damaged, by its records."""
    try:
        with path.open("rb") as file:
            head = file.read(1 << 20)
    except OSError:
        return False
    if head[68:72] == APPLICATION_ID.to_bytes(4):
        return True
    return b"\0" in head and any(word in head for word in _OWN_WORDS)


def set_aside(path: Path) -> Path:
    """Rename the file, with its write-ahead log, which may hold the newest records."""
    aside = path.with_name(f"{path.name}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            moved = Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
            with suppress(OSError):
                moved.chmod(moved.stat().st_mode & ~stat.S_IRWXO)
    return aside


def set_aside_files(path: Path) -> list[Path]:
    prefix = f"{path.name}.damaged-"
    with suppress(OSError):
        names = (p for p in path.parent.iterdir() if p.name.startswith(prefix))
        return sorted(p for p in names if not p.name.endswith(("-wal", "-shm")))
    return []


class Remains:
    """What can still be read of a file that has been set aside. No call reads all of it."""

    def __init__(self, path: Path) -> None:
        try:
            self._bytes, self._db = path.stat().st_size, unshared(path)
        except (OSError, sqlite3.Error):  # it has been moved away, or is beyond all reading
            self._bytes, self._db = 0, sqlite3.connect(":memory:")
        self._db.text_factory = bytes
        # Without this, a file that is cut short would not open.
        self._db.execute("PRAGMA writable_schema = ON")

    def close(self) -> None:
        self._db.close()

    def cursors(self) -> dict[str, int]:
        rows = _fetch(self._db, "SELECT reader, record_id FROM cursors")[0]
        return {r.decode(errors="replace"): n for r, n in rows if _types(r, n) == (bytes, int)}

    def last_id(self) -> int:
        """A bound on the ids. If the last record is lost, each is taken to need a byte."""
        ends, _ = _fetch(self._db, "SELECT ifnull(max(id), 0) FROM records")
        return int(ends[0][0]) if ends else self.after(0, 1)[1] + self._bytes

    def newest(self) -> Iterator[Row]:
        """What a daemon needs first: the last records of each kind, and every state."""
        of_kind = f"SELECT {_COLUMNS} FROM records WHERE kind = ? ORDER BY time_ms DESC LIMIT ?"
        states = f"SELECT {_COLUMNS} FROM records WHERE id IN (SELECT record_id FROM states)"
        yield from _usable(_fetch(self._db, states)[0])
        for (kind,) in _fetch(self._db, KINDS)[0]:
            if isinstance(kind, bytes):
                rows, _ = _fetch(self._db, of_kind, kind.decode(errors="replace"), NEWEST)
                left = _BYTES_OF_A_KIND
                for row in _usable(rows):
                    yield row
                    if (left := left - len(row[4])) < 0:
                        break

    def after(self, last: int, most: int) -> tuple[list[Row], int]:
        """The next records and the id that they reach, which is `last` again at the end.

        It reads forwards up to a damaged page, then back to it from the first good row beyond.
        """
        rows, complete = _fetch(self._db, _FORWARDS, last, most)
        if not complete:
            rows += _beyond(self._db, max([last, *(row[0] for row in rows)]))
        return list(_usable(rows)), max(last, rows[-1][0]) if rows else last


def _beyond(db: sqlite3.Connection, reached: int) -> list[Row]:
    gap = 1.0
    while gap < 2**40:
        if found := _fetch(db, _FORWARDS, reached + int(gap), 1)[0]:
            back = _fetch(db, _BACKWARDS, found[0][0], found[0][0] - reached)[0]
            return [row for row in reversed(back) if row[0] > reached] + found
        gap = max(gap + 1, gap * 1.1)
    return []


def _fetch(db: sqlite3.Connection, query: str, *arguments: object) -> tuple[list[Row], bool]:
    """The rows up to any damage, and whether there was none."""
    rows: list[Row] = []
    try:
        for row in db.execute(query, arguments):
            rows.append(row)
    except sqlite3.Error:
        return rows, False
    return rows, True


def _types(*values: object) -> tuple[type, ...]:
    return tuple(map(type, values))


def _usable(rows: list[Row]) -> Iterator[Row]:
    for row in rows:
        with suppress(UnicodeDecodeError, Unreadable):
            if _types(*row) == (int, int, bytes, bytes, bytes) and decoded(row[1], row[4]):
                yield *row[:2], *(text.decode() for text in row[2:])
