"""Finding damage in a journal's file, and reading what is left of it."""

import json
import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic_core import from_json

_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
_PAGE = 1000
_OWN_WORDS = b'"volume_m3":', b'"demand_m3h":'
_ROWS = "SELECT id, time_ms, kind, name, fields FROM records WHERE id {} ? ORDER BY id {} LIMIT ?"

Row = tuple[Any, ...]


class Unreadable(Exception):
    """A record on a page that looks whole."""


def decoded(time_ms: int, fields: str | bytes) -> tuple[datetime, dict[str, Any]]:
    for decode in (from_json, json.loads):  # the second is slower, but takes any text
        try:
            if isinstance(found := decode(fields), dict):
                return datetime.fromtimestamp(time_ms / 1000, UTC), found
        except (TypeError, ValueError, OverflowError, OSError):
            continue
    raise Unreadable("a record cannot be read")


def is_damage(error: Exception) -> bool:
    """As opposed to a disk that is full, or a file that is locked or forbidden."""
    if isinstance(error, sqlite3.Error):
        code = getattr(error, "sqlite_errorcode", None)
        return "decode" in str(error) if code is None else code & 0xFF in _DAMAGE
    return isinstance(error, Unreadable)


def read_only(path: Path) -> sqlite3.Connection:
    path = path.resolve()
    # To read a journal at rest, SQLite would make files beside it, which an archive forbids.
    archived = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    return sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable={archived:d}", uri=True)


def damage(path: Path, application_id: int, thorough_up_to: float = math.inf) -> str | None:
    """What is wrong with the file, if it is a journal and damaged. Nothing is changed."""
    if not _is_own(path, application_id):
        return None
    thorough = path.stat().st_size <= thorough_up_to
    try:
        with closing(read_only(path)) as db:
            check = "integrity_check" if thorough else "quick_check"
            if (found := db.execute(f"PRAGMA {check}(1)").fetchone()[0]) != "ok":
                return str(found).splitlines()[-1]
            db.text_factory = bytes
            rows = db.execute(_ROWS.format(">", ""), (0, -1)) if thorough else ()
            return next(
                (f"record {row[0]} cannot be read" for row in rows if not _usable(row)), None
            )
    except sqlite3.Error as error:
        return str(error) if is_damage(error) else None


def _is_own(path: Path, application_id: int) -> bool:
    """By its header, or else by its records, since the header too may be damaged."""
    try:
        with path.open("rb") as file:
            head = file.read(1 << 20)
    except OSError:
        return False
    if head[68:72] == application_id.to_bytes(4):
        return True
    return b"\0" in head and any(word in head for word in _OWN_WORDS)


def set_aside(path: Path) -> Path:
    """With its write-ahead log, which may hold the newest records."""
    aside = path.with_name(f"{path.name}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def set_aside_files(path: Path) -> list[Path]:
    prefix = f"{path.name}.damaged-"
    with suppress(OSError):
        names = (p for p in path.parent.iterdir() if p.name.startswith(prefix))
        return sorted(p for p in names if not p.name.endswith(("-wal", "-shm")))
    return []


def readable(path: Path) -> tuple[Iterator[Row], list[Row]]:
    """The records and the cursors that can still be read."""
    db, cursors = read_only(path), []
    db.text_factory = bytes
    with suppress(sqlite3.Error):
        db.execute("PRAGMA writable_schema = ON")  # or a file that is cut short would not open
        rows = db.execute("SELECT reader, record_id FROM cursors").fetchall()
        cursors = [(r.decode(errors="replace"), n) for r, n in rows if _types(r, n) == (bytes, int)]
    return _records(db), cursors


def _records(db: sqlite3.Connection) -> Iterator[Row]:
    """Forwards up to each damaged page, then back to it from the first good row beyond."""
    with closing(db):
        last = 0
        while True:
            rows, complete = _fetch(db, ">", last, _PAGE)
            if not complete:
                reached = max([last, *(row[0] for row in rows)])
                rows += _beyond(db, reached)
            if not rows or rows[-1][0] <= last:
                return
            yield from filter(None, map(_usable, rows))
            last = rows[-1][0]


def _beyond(db: sqlite3.Connection, reached: int) -> list[Row]:
    gap = 1.0
    while gap < 2**40:
        if found := _fetch(db, ">", reached + int(gap), 1)[0]:
            back = _fetch(db, "<", found[0][0], found[0][0] - reached)[0]
            return [row for row in reversed(back) if row[0] > reached] + found
        gap = max(gap + 1, gap * 1.1)
    return []


def _fetch(db: sqlite3.Connection, side: str, number: int, most: int) -> tuple[list[Row], bool]:
    """The rows up to any damage, and whether there was none."""
    rows: list[Row] = []
    try:
        for row in db.execute(_ROWS.format(side, "DESC" if side == "<" else ""), (number, most)):
            rows.append(row)
    except sqlite3.Error:
        return rows, False
    return rows, True


def _types(*values: object) -> tuple[type, ...]:
    return tuple(map(type, values))


def _usable(row: Row) -> Row | None:
    with suppress(UnicodeDecodeError, Unreadable):
        if _types(*row) == (int, int, bytes, bytes, bytes) and decoded(row[1], row[4]):
            return *row[:2], *(text.decode() for text in row[2:])
    return None
