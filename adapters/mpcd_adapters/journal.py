"""The SQLite journal: everything that was read, derived, planned and written."""

import json
import logging
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from pydantic_core import to_json

from mpcd_adapters import salvage
from mpcd_models.errors import InputError

log = logging.getLogger(__name__)

LONGEST_WAIT = timedelta(days=1)
FORMAT_VERSION = 1
ON_SCHEDULE = AT_START, AT_STEP = "start", "step"
"""The triggers of a cycle that nothing in the plant has called for."""
THOROUGH_UP_TO = 100_000_000
"""Bytes. A daemon with a larger journal checks only its pages, so that it starts in time."""
APPLICATION_ID = int.from_bytes(b"mpcd")

_EVER = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
_SCHEMA = f"""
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
# SELECT DISTINCT would read the whole index; this hops from kind to kind.
_KINDS = """
WITH RECURSIVE kinds(kind) AS (
    SELECT min(kind) FROM records
    UNION ALL
    SELECT (SELECT min(kind) FROM records WHERE kind > kinds.kind) FROM kinds WHERE kind NOT NULL
)
SELECT kind FROM kinds WHERE kind NOT NULL
"""


@dataclass(slots=True)
class Record:
    """`name` is the tank, pump or station that it is about, or empty for the whole site.

    A record of the future has the field `offsets_s`, and lists with one value for each offset.
    """

    time: datetime
    kind: str
    name: str
    fields: dict[str, Any]


Recorder = Callable[[Sequence[Record]], None]
P = ParamSpec("P")
T = TypeVar("T")


def _surviving_damage(
    method: "Callable[Concatenate[Journal, P], T]",
) -> "Callable[Concatenate[Journal, P], T]":
    @wraps(method)
    def call(journal: "Journal", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return method(journal, *arguments, **keywords)
        except (sqlite3.Error, salvage.Unreadable) as error:
            if not salvage.is_damage(error):
                raise
            journal._db.close()
            journal._replace(str(error))
            return method(journal, *arguments, **keywords)

    return call


class Journal:
    """With no path it lives in memory.

    While the disk takes nothing, the last day's records wait in memory and can still be read.
    With `mend`, a damaged file is set aside, and a new one gets the records that can be read.
    """

    def __init__(self, path: Path | None = None, *, mend: bool = False) -> None:
        self._path, self._mend = path, mend
        self._waiting: list[Record] = []
        if path and mend and (found := salvage.damage(path, APPLICATION_ID, THOROUGH_UP_TO)):
            self._replace(found)
        else:
            self._open()

    def _open(self) -> None:
        try:
            self._db = sqlite3.connect(self._path or ":memory:")
        except sqlite3.Error as error:
            raise InputError(
                f"{self._path}: cannot be opened ({error}); does its folder exist?"
            ) from None
        try:
            self._prepare()
        except (sqlite3.Error, InputError) as error:
            self._db.close()
            raise InputError(f"{self._path}: unusable as a journal: {error}") from None

    def _replace(self, damage: str) -> None:
        if not (self._path and self._mend):
            raise InputError(f"{self._path}: {damaged(damage)}")
        try:
            aside = salvage.set_aside(self._path)
        except OSError as error:
            cause = f"is damaged ({damage}), and cannot be set aside: {error.strerror}"
            raise InputError(f"{self._path}: {cause}") from None
        self._open()
        records, cursors = salvage.readable(aside)
        try:
            with self._db:
                self._db.executemany(
                    "INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?)", records
                )
                last = self._value("SELECT ifnull(max(id), 0) FROM records")
                for reader, mark in cursors:
                    self._db.execute(
                        "REPLACE INTO cursors VALUES (?, ?)", (reader, min(mark, last))
                    )
        except sqlite3.OperationalError as error:
            log.error("cannot copy the journal's records: %s", error)
        kept = self._value("SELECT count(*) FROM records")
        log.error(
            "the journal is damaged (%s); it is now %s, and %d records are kept",
            damage,
            aside,
            kept,
        )

    @property
    def damaged_files(self) -> list[Path]:
        """Those that were set aside, and still lie beside it."""
        return salvage.set_aside_files(self._path) if self._path else []

    def _prepare(self) -> None:
        if not self._value("SELECT count(*) FROM sqlite_master"):
            self._db.executescript(_SCHEMA)
        if self._value("PRAGMA application_id") != APPLICATION_ID:
            raise InputError("it belongs to another program; choose another journal.path")
        if (version := self._value("PRAGMA user_version")) > FORMAT_VERSION:
            raise InputError(f"it has format {version}, newer than {FORMAT_VERSION}; upgrade mpcd")
        self._db.execute("PRAGMA journal_mode = WAL")

    def _value(self, query: str, *arguments: object) -> Any:
        return self._db.execute(query, arguments).fetchone()[0]

    def close(self) -> None:
        self._db.close()

    @property
    def writable(self) -> bool:
        return not self._waiting

    def add(self, records: Iterable[Record]) -> None:
        was_writable, self._waiting = self.writable, [*self._waiting, *records]
        self._write(was_writable)

    @_surviving_damage
    def _write(self, was_writable: bool) -> None:
        rows = ((_ms(r.time), r.kind, r.name, _encoded(r.fields)) for r in self._waiting)
        try:
            with self._db:
                self._db.executemany(
                    "INSERT INTO records (time_ms, kind, name, fields) VALUES (?, ?, ?, ?)", rows
                )
        except sqlite3.OperationalError as error:
            if was_writable:
                log.error("cannot write the journal: %s; control goes on", error)
            oldest = max(record.time for record in self._waiting) - LONGEST_WAIT
            self._waiting = [record for record in self._waiting if record.time >= oldest]
        else:
            if not was_writable:
                log.info("the journal can be written again")
            self._waiting = []

    @_surviving_damage
    def trim(self, before: datetime) -> None:
        """Remove older records, whose space SQLite reuses.

        Only the oldest day goes in one call, or a clock set years ahead would wipe the journal.
        """
        with suppress(sqlite3.OperationalError), self._db:
            kinds = [kind for (kind,) in self._db.execute(_KINDS)]
            oldest = "SELECT min(time_ms) FROM records WHERE kind = ?"
            first_ms = min((self._value(oldest, kind) for kind in kinds), default=0)
            limit_ms = min(_ms(before), first_ms + 86_400_000)
            for kind in kinds:
                self._db.execute(
                    "DELETE FROM records WHERE kind = ? AND time_ms < ?", (kind, limit_ms)
                )

    @_surviving_damage
    def read(self, kinds: Sequence[str], since: datetime, until: datetime) -> list[Record]:
        """By time and then in the order added; both ends are included."""
        rows = self._db.execute(
            "SELECT time_ms, kind, name, fields FROM records"
            f" WHERE kind IN ({', '.join('?' * len(kinds))}) AND time_ms BETWEEN ? AND ?"
            " ORDER BY time_ms, id",
            (*kinds, _ms(since), _ms(until)),
        )
        waiting = [r for r in self._waiting if r.kind in kinds and since <= r.time <= until]
        return sorted([*(_record(*row) for row in rows), *waiting], key=lambda record: record.time)

    @_surviving_damage
    def latest(
        self, kind: str, since: datetime = _EVER[0], until: datetime = _EVER[1]
    ) -> list[Record]:
        """For each name, the record of this kind that was added last."""
        rows = self._db.execute(
            "SELECT time_ms, kind, name, fields, max(id) FROM records"
            " WHERE kind = ? AND time_ms BETWEEN ? AND ? GROUP BY name",
            (kind, _ms(since), _ms(until)),
        )
        waiting = (r for r in self._waiting if r.kind == kind and since <= r.time <= until)
        found = [*(_record(*row[:4]) for row in rows), *waiting]
        return list({record.name: record for record in found}.values())

    @_surviving_damage
    def span(self, kind: str) -> tuple[datetime, datetime] | None:
        """The times of the first and the last record of this kind."""
        queries = (f"SELECT {end}(time_ms) FROM records WHERE kind = ?" for end in ("min", "max"))
        first_ms, last_ms = (self._value(query, kind) for query in queries)
        if first_ms is None:
            return None
        return datetime.fromtimestamp(first_ms / 1000, UTC), datetime.fromtimestamp(
            last_ms / 1000, UTC
        )

    @_surviving_damage
    def unsent(self, reader: str, limit: int) -> tuple[list[Record], int]:
        """The next records that `reader` has not confirmed, and the mark to confirm them with."""
        mark = self._value("SELECT ifnull(max(record_id), 0) FROM cursors WHERE reader = ?", reader)
        rows = self._db.execute(
            "SELECT id, time_ms, kind, name, fields FROM records WHERE id > ? ORDER BY id LIMIT ?",
            (mark, limit),
        ).fetchall()
        return [_record(*row[1:]) for row in rows], rows[-1][0] if rows else mark

    @_surviving_damage
    def confirm(self, reader: str, mark: int) -> bool:
        """False if the disk would not take even this."""
        try:
            with self._db:
                self._db.execute("INSERT OR REPLACE INTO cursors VALUES (?, ?)", (reader, mark))
        except sqlite3.OperationalError:
            return False
        return True


def damaged(damage: str) -> str:
    return f"is damaged ({damage}); `mpcd run` will set it aside, and keep what can be read"


def damage_in(path: Path) -> str | None:
    """Reads the whole file, and changes nothing."""
    return salvage.damage(path, APPLICATION_ID)


def is_journal(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


def recorded_values(
    path: Path, kind: str, name: str, field: str, span: tuple[datetime, datetime] = _EVER
) -> Iterator[list[Any]]:
    """Pages of (ms since 1970, value), oldest first. It only reads, so a daemon may run on."""
    try:
        with closing(salvage.read_only(path)) as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path}: another program's database; export it as CSV")
            if db.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
                raise InputError(f"{path}: has a newer format; upgrade mpcd")
            rows = db.execute(
                "SELECT time_ms, json_extract(fields, ?) FROM records"
                " WHERE kind = ? AND time_ms BETWEEN ? AND ? AND name = ? ORDER BY time_ms, id",
                (f"$.{field}", kind, *map(_ms, span), name),
            )
            while page := rows.fetchmany(100_000):
                yield page
    except sqlite3.Error as error:
        raise InputError(f"{path}: unusable as a journal: {error}") from None


def _encoded(fields: dict[str, Any]) -> str:
    """Python's own encoder is five times slower, but takes text that is not valid Unicode."""
    try:
        return to_json(fields, inf_nan_mode="constants").decode()
    except ValueError:
        return json.dumps(fields)


@lru_cache(maxsize=8)
def _ms(time: datetime) -> int:
    return round(time.timestamp() * 1000)


def _record(time_ms: int, kind: str, name: str, fields: str) -> Record:
    time, decoded = salvage.decoded(time_ms, fields)
    return Record(time, kind, name, decoded)
