"""A disk that takes nothing. A limit on the size of files stands in for one, and needs no root."""

import asyncio
import os
import resource
import sqlite3
import subprocess
from contextlib import closing, contextmanager, suppress
from datetime import timedelta

import pytest

from drills import EVENING, Drill
from journal_schema import RELEASED_SCHEMA
from mpcd.control.alarms import Alarms
from mpcd.control.clock import SimulatedClock
from mpcd.service.housekeeping import keep_journal
from mpcd_adapters import journal as module
from mpcd_adapters.journal import Journal, Record
from sites import MONDAY, SITE, site

DAY = timedelta(days=1)
EVER = MONDAY - 999 * DAY, MONDAY + 999 * DAY
MOVED = Record(EVER[0], "level_setpoints", "P1", {"restored": False})


def readings(hours):
    return [Record(MONDAY + timedelta(hours=h), "tank", "t" * 900, {"n": h}) for h in hours]


def limit_files(most=resource.RLIM_INFINITY, pid=0):
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))


@contextmanager
def no_room():
    limit_files(0)
    try:
        yield
    finally:
        limit_files()


def make(path, state, records):
    if state == "released":
        with closing(sqlite3.connect(path)) as db:
            db.executescript(RELEASED_SCHEMA)
    with closing(Journal(path)) as journal:
        journal.add(records)
        left = {file: file.read_bytes() for file in path.parent.glob(f"{path.name}*")}
    for file, data in left.items() if state == "crashed" else ():
        file.write_bytes(data)
    if state == "damaged":
        path.write_bytes(path.read_bytes().replace(b'{"n":-1}', b"]" * 8))


@pytest.mark.parametrize("state", ["absent", "closed", "crashed", "released", "damaged"])
def test_it_opens_is_read_and_later_takes_all_that_waited(tmp_path, state):
    path, old, new = tmp_path / "j", [MOVED, *readings(range(9))], readings(range(9, 99))
    if state == "absent":
        old = []
    else:
        make(path, state, old + readings([-1] * (state == "damaged")))
    with no_room():
        journal = Journal(path, mend=True)
        journal.add(new)
        journal.catch_up()
        seen = journal.writable, journal.read(["level_setpoints", "tank"], *EVER)
    while journal.catch_up():
        pass
    with closing(journal), closing(Journal(path)) as other:
        assert journal.writable
        assert other.read(["level_setpoints", "tank"], *EVER) == old + new
    # Damage cannot be looked for until the file can be opened, but a read meets it.
    assert seen == (False, old + new)


def test_beyond_the_memory_only_the_oldest_go_and_no_last_state(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MOST_WAITING", 50)
    monkeypatch.setattr(module, "SLICE", 10)
    with closing(Journal(tmp_path / "j", mend=True)) as journal, no_room():
        for record in [MOVED, *readings(range(200))]:
            journal.add([record])
    # The room came back just before the close.
    with closing(Journal(tmp_path / "j")) as journal:
        first, *rest = journal.read(["level_setpoints", "tank"], *EVER)
    assert first == MOVED and 40 <= len(rest) <= 50
    assert rest == readings(range(200 - len(rest), 200))


def test_the_daemon_controls_through_it_and_alarms(tmp_path):
    drill = Drill(tmp_path, 3)
    # The limit lets the daemon log, and stops the journal, whose files are longer.
    drill.run(
        {
            30: lambda: limit_files(30_000, drill.daemon.pid),
            120: lambda: limit_files(pid=drill.daemon.pid),
        }
    )
    drill.assert_plant_was_kept()
    assert drill.spells() == [(0, True)]
    came, went = (r for r in drill.of("alarm") if r.fields["cause"] == "journal")
    assert "cannot be written" in came.fields["text"] and not went.fields["active"]
    assert 30 <= drill.minute(came) <= 34 and 120 <= drill.minute(went) <= 124
    minutes = {(r.time - EVENING) // timedelta(minutes=1) for r in drill.of("tank")}
    assert minutes >= set(range(0, 180, 2))


def keep_30_days(folder, journal):
    clock = SimulatedClock(MONDAY, MONDAY + timedelta(minutes=5))
    own = site(folder, text=SITE + '[journal]\nkeep = "30 d"')
    keep_journal(own, clock, journal, Alarms(clock, journal.add))
    asyncio.run(clock.run(asyncio.Event()))
    assert journal.writable
    assert journal.read(["tank"], *EVER) == readings(range(-719, 0))


@pytest.mark.parametrize("state", ["closed", "released"])
def test_a_shorter_keep_shrinks_the_file(tmp_path, state):
    make(path := tmp_path / "j", state, readings(range(-9600, 0)))
    before = path.stat().st_size
    with closing(Journal(path, mend=True)) as journal:
        keep_30_days(tmp_path, journal)
        assert path.stat().st_size + (tmp_path / "j-wal").stat().st_size < before / 10


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", folder]).returncode:
        pytest.skip("mounting a small file system needs root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk):
    with suppress(OSError), (disk / "other").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


@pytest.mark.parametrize("restarted", [False, True])
def test_a_shorter_keep_frees_a_disk_that_is_really_full(tmp_path, disk, restarted):
    journal = Journal(disk / "j", mend=True)
    journal.add(readings(range(-9600, -2000)))
    journal.add(readings(range(-2000, -200)))
    if restarted:
        journal.close()
    fill(disk)
    with closing(Journal(disk / "j", mend=True) if restarted else journal) as journal:
        journal.add([Record(EVER[0], "plan", "", {"events": "x" * 3_000_000})])
        journal.add(readings(range(-200, 0)))
        assert not journal.writable
        keep_30_days(tmp_path, journal)
        assert os.statvfs(disk).f_bavail * os.statvfs(disk).f_frsize > 7_000_000
