"""The journal's file: its format, opening it, and the room that it takes on the disk."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpcd_models.errors import InputError

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"mpcd")
MODE = 0o640
"""The journal's permissions, which SQLite also gives to the files beside it."""
LOG_BYTES = 4_200_000
"""The size at which SQLite moves its write-ahead log into the file."""
RESERVE_BYTES = 2 * LOG_BYTES
STATE_KINDS = (
    "abstraction",
    "alarm",
    "authority",
    "command_tag",
    "level_fault",
    "level_setpoints",
    "override",
    "power_fit",
    "supervisor",
    "suspension",
    "wear",
    "write",
)
"""A record of these kinds holds until the next of its name, so the last is listed and kept."""

_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time_ms INTEGER NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    fields TEXT NOT NULL
);
CREATE INDEX records_by_kind ON records (kind, time_ms);
CREATE TABLE cursors (reader TEXT PRIMARY KEY, record_id INTEGER NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# The table is committed first, so that a full disk is met before the records are searched.
# The trigger keeps it true under an earlier mpcd too, which is why the format is still 1.
_STATES = f"""
CREATE TABLE IF NOT EXISTS states (
    kind TEXT, name TEXT, record_id INTEGER NOT NULL, PRIMARY KEY (kind, name)
) WITHOUT ROWID;
BEGIN;
DROP TRIGGER IF EXISTS list_state;
REPLACE INTO states
    SELECT kind, name, max(id) FROM records WHERE kind IN {STATE_KINDS} GROUP BY kind, name;
CREATE TRIGGER list_state AFTER INSERT ON records WHEN new.kind IN {STATE_KINDS} BEGIN
    INSERT INTO states VALUES (new.kind, new.name, new.id)
        ON CONFLICT (kind, name) DO UPDATE SET record_id = max(record_id, new.id);
END;
COMMIT;
"""
# SELECT DISTINCT would read the whole index; this hops from kind to kind.
KINDS = """
WITH RECURSIVE kinds(kind) AS (
    SELECT min(kind) FROM records
    UNION ALL
    SELECT (SELECT min(kind) FROM records WHERE kind > kinds.kind) FROM kinds WHERE kind NOT NULL
)
SELECT kind FROM kinds WHERE kind NOT NULL
"""


def scalar(db: sqlite3.Connection, query: str, *arguments: object) -> Any:
    return db.execute(query, arguments).fetchone()[0]


@contextmanager
def _preparing(db: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    try:
        db.execute("PRAGMA temp_store = MEMORY")  # or a long read would need the disk to sort
        yield db
    except BaseException:
        db.close()
        raise


def check_format(db: sqlite3.Connection) -> None:
    if scalar(db, "PRAGMA application_id") != APPLICATION_ID:
        raise InputError("it is another program's database; name another file")
    if (version := scalar(db, "PRAGMA user_version")) > FORMAT_VERSION:
        raise InputError(f"it has format {version}, newer than {FORMAT_VERSION}; upgrade mpcd")


def writing(path: Path | None, upgrade: bool = False) -> sqlite3.Connection:
    """Creates the file if need be. With no path it lives in memory."""
    if path:
        with suppress(OSError):  # it exists, or SQLite will say what is wrong
            path.resolve().touch(MODE, exist_ok=False)
    with _preparing(sqlite3.connect(path or ":memory:", check_same_thread=False)) as db:
        if new := not scalar(db, "SELECT count(*) FROM sqlite_master"):
            db.executescript(_SCHEMA)
        check_format(db)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        if new or upgrade:
            list_states(db)
    return db


def lists_states(db: sqlite3.Connection) -> bool:
    query = "SELECT ifnull(max(sql), '') FROM sqlite_master WHERE name = 'list_state'"
    return str(STATE_KINDS) in scalar(db, query)


def list_states(db: sqlite3.Connection) -> None:
    """A file from an earlier mpcd may lack the list, or some of its kinds."""
    if not lists_states(db):
        with db:
            db.executescript(_STATES)


def unshared(path: Path) -> sqlite3.Connection:
    """A reader that needs no room on the disk, and is right only while nobody writes."""
    path = path.resolve()
    how = "vfs=unix-none" if Path(f"{path}-wal").exists() else "immutable=1"
    db = sqlite3.connect(f"{path.as_uri()}?mode=ro&{how}", uri=True, check_same_thread=False)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the log's index in memory
    return db


def stand_in(path: Path) -> sqlite3.Connection | None:
    """A reader for a file that cannot be opened for writing. None if nothing can be read."""
    with suppress(sqlite3.OperationalError), _preparing(unshared(path)) as db:
        if scalar(db, "SELECT count(*) FROM sqlite_master"):
            check_format(db)
            return db
        db.close()
    return None


def hold_reserve(path: Path, least_free: int = 2 * RESERVE_BYTES) -> None:
    """SQLite needs room to delete, so a file beside the journal keeps some for a full disk."""
    with suppress(OSError):
        if shutil.disk_usage(path).free >= least_free:
            (reserve := Path(f"{path}-reserve")).touch(MODE)
            with reserve.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVE_BYTES)


@contextmanager
def reserve_lent(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):
            os.truncate(f"{path}-reserve", 0)
            stack.callback(hold_reserve, path, least_free=0)
        yield


def empty_log(db: sqlite3.Connection) -> None:
    """Move the write-ahead log into the file, which only then shrinks."""
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def should_compact(db: sqlite3.Connection, path: Path) -> bool:
    """A file from mpcd 0.2 never shrinks by itself. Rewriting it needs room for two copies."""
    size, total, unused = (
        scalar(db, f"PRAGMA {name}") for name in ("page_size", "page_count", "freelist_count")
    )
    return bool(unused > total / 10 and shutil.disk_usage(path).free > 2 * size * (total - unused))


def compact(db: sqlite3.Connection) -> None:
    """Rewrite the file, which is slow. From then on it shrinks whenever it is trimmed."""
    db.executescript("PRAGMA auto_vacuum = FULL; VACUUM")
    empty_log(db)
