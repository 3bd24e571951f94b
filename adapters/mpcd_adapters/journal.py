"""The SQLite journal: everything that was read, derived, planned and written."""

import heapq
import json
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache, wraps
from itertools import islice
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from pydantic_core import to_json

from mpcd_adapters import journal_file, salvage
from mpcd_adapters.journal_file import KINDS, STATE_KINDS, scalar
from mpcd_adapters.salvage import damage_in as damage_in
from mpcd_models.errors import InputError

log = logging.getLogger(__name__)

ON_SCHEDULE = AT_START, AT_STEP = "start", "step"
"""The triggers of a cycle that nothing in the plant has called for."""
SLICE = 5000
"""Work that grows with the journal is done so many records at a time."""
MOST_WAITING = 250_000
"""How many records wait in memory for a full disk: three days of 10 tanks and 30 pumps."""
LOCK_PATIENCE_MS = 50
"""The daemon's records wait in memory while another program holds the file's lock."""

_EVER = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
_SALVAGE = "salvage of "
"""A cursor named by this and a damaged file says how far that file has been copied."""
_COPY = "INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?)"
_SET_CURSOR = "REPLACE INTO cursors VALUES (?, ?)"
_STALE = """
SELECT time_ms, id FROM records
WHERE kind = ? AND time_ms < ? AND id NOT IN (SELECT record_id FROM states) ORDER BY time_ms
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
    """Hold the journal's lock. At damage, set the file aside and call the method again."""

    @wraps(method)
    def call(journal: "Journal", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        with journal._turn:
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
    """The records of one site, in the file at `path`, or in memory if there is none.

    While the disk takes nothing, records wait in memory, and they and the file can still be read.
    With `mend`, which is for the daemon, it goes on even without a file, and sets a damaged one
    aside. The work that this leaves is done by calls of `catch_up`.
    """

    def __init__(self, path: Path | None = None, *, mend: bool = False) -> None:
        self.path, self._mend = path, mend
        self.trouble = ""
        """Why records cannot be written now, if they cannot."""
        self._turn = threading.RLock()
        """Held for each call: a cycle reads in a thread of its own while the event loop writes."""
        self._waiting: list[Record] = []
        self._standing_in = False
        """Whether `_db` only stands in for a file that could not be opened for writing."""
        self._checked_id: int | None = 0
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"{path}: cannot be opened; does its folder exist?")
        if path and mend and (found := damage_in(path)):
            self._replace(found)
        else:
            self._open()

    def _open(self) -> None:
        try:
            self._connect()
        except (sqlite3.Error, InputError) as error:
            # The header is whole if SQLite has got so far as to find the rest malformed.
            if self._mend and getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_CORRUPT:
                self._replace(str(error))
                return
            raise InputError(f"{self.path}: unusable as a journal: {error}") from None
        if self.path and self._mend:
            self._db.execute(f"PRAGMA busy_timeout = {LOCK_PATIENCE_MS}")
            journal_file.hold_reserve(self.path)
            if self.damaged_files and not scalar(self._db, "SELECT count(*) FROM sqlite_sequence"):
                self._begin_salvage(self.damaged_files[-1])

    def _connect(self) -> None:
        try:
            self._db, self._standing_in = journal_file.writing(self.path, self._mend), False
        except sqlite3.OperationalError as error:
            db = journal_file.stand_in(self.path) if self.path else None
            if not (db or self._mend):
                raise
            self._stand_in(db, str(error))

    def _stand_in(self, db: sqlite3.Connection | None, trouble: str) -> None:
        self._db, self._standing_in = db or journal_file.writing(None), True
        self._note(trouble)

    def _reopen(self) -> None:
        if self._standing_in:
            self._db.close()
            self._open()

    def _note(self, trouble: str) -> None:
        if trouble and not self.trouble:
            log.error("cannot write the journal: %s", trouble)
        elif self.trouble and not trouble:
            log.info("the journal can be written again")
        self.trouble = trouble

    def _replace(self, damage: str) -> None:
        if not (self.path and self._mend):
            raise InputError(f"{self.path}: {damaged(damage)}")
        try:
            aside = salvage.set_aside(self.path)
        except OSError as error:
            cause = f"it is damaged ({damage}), and cannot be set aside: {error.strerror}"
            return self._stand_in(None, cause)
        log.error("the journal is damaged (%s); it is now %s", damage, aside)
        self._checked_id = None
        return self._open()

    def _begin_salvage(self, aside: Path) -> None:
        """Copy the newest records. All keep their ids, so new ones must get higher ids."""
        try:
            with closing(salvage.Remains(aside)) as remains, self._db:
                last_id = remains.last_id()
                self._db.execute("INSERT INTO sqlite_sequence VALUES ('records', ?)", (last_id,))
                self._db.executemany(_COPY, remains.newest())
                marks = {reader: min(mark, last_id) for reader, mark in remains.cursors().items()}
                self._db.executemany(_SET_CURSOR, (marks | {_SALVAGE + aside.name: 0}).items())
        except sqlite3.OperationalError as error:
            self._db.close()
            self._stand_in(None, str(error))
            with closing(salvage.Remains(aside)) as remains, self._db:
                self._db.executemany(_COPY, remains.newest())
        for _ in range(salvage.NEWEST // SLICE):  # a small file is copied at once
            self._salvage_more()

    def _salvages(self) -> list[tuple[str, int]]:
        query = "SELECT reader, record_id FROM cursors WHERE reader LIKE ? || '%'"
        return self._db.execute(query, (_SALVAGE,)).fetchall()

    def _salvage_more(self) -> bool:
        if not (self.path and (salvages := self._salvages())):
            return False
        reader, last = salvages[0]
        aside = self.path.with_name(reader.removeprefix(_SALVAGE))
        with closing(salvage.Remains(aside)) as remains:
            rows, reached = remains.after(last, SLICE)
        try:
            with self._db:
                self._db.executemany(_COPY, rows)
                self._db.execute(_SET_CURSOR, (reader, reached))
                if reached == last:
                    self._db.execute("DELETE FROM cursors WHERE reader = ?", (reader,))
        except sqlite3.OperationalError:
            return False
        return True

    @property
    def damaged_files(self) -> list[Path]:
        """The files that were set aside, and still lie beside the journal."""
        return salvage.set_aside_files(self.path) if self.path else []

    @property
    @_surviving_damage
    def salvaging(self) -> bool:
        """Whether records are still to be copied from one of the `damaged_files`."""
        return bool(self._salvages())

    @_surviving_damage
    def catch_up(self) -> bool:
        """Write some of what waits in memory or in a damaged file. True if more can follow."""
        self._reopen()
        if self.path:
            journal_file.hold_reserve(self.path)
        if self._waiting or self.trouble:
            self._write(SLICE)
            return self.writable
        return self._salvage_more()

    @_surviving_damage
    def check_more(self) -> bool:
        """Look for damage in the next records. False once all have been read."""
        if self._checked_id is not None:
            self._checked_id = salvage.check_records(self._db, self._checked_id, SLICE)
        return self._checked_id is not None

    def close(self) -> None:
        """Close the file, after a last attempt to write the records that wait."""
        with self._turn:
            with suppress(InputError):
                if self._waiting:
                    self._reopen()
                    self._write(len(self._waiting))
            self._waiting = []
            self._db.close()

    @property
    def writable(self) -> bool:
        return not self.trouble

    @_surviving_damage
    def add(self, records: Iterable[Record]) -> None:
        before = len(self._waiting)
        self._waiting += records
        if added := len(self._waiting) - before:
            self._write(added + SLICE)
        if len(self._waiting) > MOST_WAITING:
            oldest = self._waiting[: len(self._waiting) - MOST_WAITING + SLICE]
            states = {(r.kind, r.name): r for r in oldest if r.kind in STATE_KINDS}
            self._waiting[: len(oldest)] = states.values()

    @_surviving_damage
    def _write(self, most: int) -> None:
        if self._standing_in:
            return
        rows = ((_ms(r.time), r.kind, r.name, _encoded(r.fields)) for r in self._waiting[:most])
        try:
            with self._db:
                self._db.executemany(
                    "INSERT INTO records (time_ms, kind, name, fields) VALUES (?, ?, ?, ?)", rows
                )
        except sqlite3.OperationalError as error:
            self._note(str(error))
        else:
            self._note("")
            del self._waiting[:most]

    @_surviving_damage
    def trim(self, before: datetime) -> bool:
        """Remove the oldest records, `SLICE` at most, but no last state. True if any have gone."""
        with suppress(sqlite3.OperationalError):
            if journal_file.lists_states(self._db) and not self._stale(before, 1):
                return False
            with self._room():
                journal_file.list_states(self._db)
                with self._db:
                    stale = self._stale(before, SLICE)
                    self._db.executemany("DELETE FROM records WHERE id = ?", stale)
            return bool(stale)
        return False

    def _stale(self, before: datetime, most: int) -> list[tuple[int]]:
        with ExitStack() as stack:
            kinds = [
                stack.enter_context(closing(self._db.execute(_STALE, (kind, _ms(before)))))
                for (kind,) in self._db.execute(KINDS).fetchall()
            ]
            return [(number,) for _, number in islice(heapq.merge(*kinds), most)]

    @contextmanager
    def _room(self) -> Iterator[None]:
        """Make room to delete in, on a disk that may be full."""
        if not (self.path and self._mend):
            yield
            return
        with journal_file.reserve_lent(self.path):
            self._reopen()
            journal_file.empty_log(self._db)
            yield
            journal_file.empty_log(self._db)

    @property
    def should_compact(self) -> bool:
        path = self.path if self.writable else None
        return bool(path and journal_file.should_compact(self._db, path))

    @_surviving_damage
    def read(self, kinds: Sequence[str], since: datetime, until: datetime) -> list[Record]:
        """The records of these kinds, by time and then as added. Both ends are included."""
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
        """For each name, the record of this kind that was added last.

        The `STATE_KINDS` are listed. Any other kind is searched, so give it a `since`.
        """
        rows = self._states(kind)
        if rows is None or any(row[0] > _ms(until) for row in rows):
            rows = self._db.execute(
                "SELECT time_ms, kind, name, fields, max(id) FROM records"
                " WHERE kind = ? AND time_ms BETWEEN ? AND ? GROUP BY name",
                (kind, _ms(since), _ms(until)),
            ).fetchall()
        waiting = (r for r in self._waiting if r.kind == kind and since <= r.time <= until)
        found = [*(_record(*row[:4]) for row in rows if row[0] >= _ms(since)), *waiting]
        return list({record.name: record for record in found}.values())

    def _states(self, kind: str) -> list[salvage.Row] | None:
        if kind not in STATE_KINDS or not journal_file.lists_states(self._db):
            return None
        return self._db.execute(
            "SELECT time_ms, states.kind, states.name, fields FROM states"
            " CROSS JOIN records ON id = record_id WHERE states.kind = ? ORDER BY states.name",
            (kind,),
        ).fetchall()

    @_surviving_damage
    def span(self, kind: str, until: datetime = _EVER[1]) -> tuple[datetime, datetime] | None:
        """The times of the first and the last record of this kind."""
        query = "SELECT {}(time_ms) FROM records WHERE kind = ? AND time_ms <= ?"
        ends_ms = [scalar(self._db, query.format(end), kind, _ms(until)) for end in ("min", "max")]
        times = [datetime.fromtimestamp(ms / 1000, UTC) for ms in ends_ms if ms is not None]
        return (times[0], times[1]) if times else None

    @_surviving_damage
    def unsent(self, reader: str, limit: int) -> tuple[list[Record], int]:
        """The next records that `reader` has not confirmed, and the mark to confirm them with."""
        query = "SELECT ifnull(max(record_id), 0) FROM cursors WHERE reader = ?"
        mark = scalar(self._db, query, reader)
        if self.salvaging:  # the mark would pass records that are yet to be copied
            return [], mark
        rows = self._db.execute(
            "SELECT id, time_ms, kind, name, fields FROM records WHERE id > ? ORDER BY id LIMIT ?",
            (mark, limit),
        ).fetchall()
        return [_record(*row[1:]) for row in rows], rows[-1][0] if rows else mark

    @_surviving_damage
    def confirm(self, reader: str, mark: int) -> bool:
        """Note that `reader` has the records up to `mark`. False if the disk takes nothing."""
        try:
            with self._db:
                self._db.execute(_SET_CURSOR, (reader, mark))
        except sqlite3.OperationalError:
            return False
        return True


def damaged(damage: str) -> str:
    return f"is damaged ({damage}); `mpcd run` will set it aside, and keep what can be read"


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
            journal_file.check_format(db)
            rows = db.execute(
                "SELECT time_ms, json_extract(fields, ?) FROM records"
                " WHERE kind = ? AND time_ms BETWEEN ? AND ? AND name = ? ORDER BY time_ms, id",
                (f"$.{field}", kind, *map(_ms, span), name),
            )
            while page := rows.fetchmany(100_000):
                yield page
    except (sqlite3.Error, InputError) as error:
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
