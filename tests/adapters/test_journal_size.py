"""A long journal: what a daemon does with it must not take longer as it grows."""

import asyncio
import re
import sqlite3
import stat
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest

import mpcd
from journal_schema import RELEASED_SCHEMA
from mpcd.control.demand.history import DemandHistory
from mpcd.service.housekeeping import oldest_kept
from mpcd_adapters import journal as module
from mpcd_adapters import salvage
from mpcd_adapters.journal import Journal, Record, damage_in
from mpcd_adapters.journal_file import STATE_KINDS
from mpcd_models.profile import DAY_S
from sites import MONDAY, site

DAY, END = timedelta(days=1), MONDAY + timedelta(days=9999)
MOVED = Record(MONDAY - DAY, "level_setpoints", "P1", {"restored": False})


def hourly(hours, kinds=("tank", "write")):
    return [
        Record(MONDAY + timedelta(hours=hour), kind, "P1", {"n": hour})
        for hour in range(hours)
        for kind in kinds
    ]


def written(path, records, released=False):
    if released:
        with closing(sqlite3.connect(path)) as db:
            db.executescript(RELEASED_SCHEMA)
    with closing(Journal(path)) as journal:
        journal.add(records)
    return path


def garble(path, hour):
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(b'{"n":%d}' % hour))
        file.write(b"][")


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(module, "SLICE", 50)
    for name, value in {"THOROUGH_UP_TO": 0, "NEWEST": 100, "SAMPLES": 5, "PER_SAMPLE": 5}.items():
        monkeypatch.setattr(salvage, name, value)


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps of SQLite's virtual machine that a call takes."""
    connect, taken = sqlite3.connect, []

    def counting(*arguments, **keywords):
        db = connect(*arguments, **keywords)
        db.set_progress_handler(lambda: taken.append(None), 1)
        return db

    def of(call):
        taken.clear()
        call()
        return len(taken)

    monkeypatch.setattr(sqlite3, "connect", counting)
    return of


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("damaged", [False, True])
def test_no_call_takes_more_steps_in_a_journal_ten_times_as_long(
    tmp_path, steps, released, damaged
):
    def costs(hours):
        path = written(tmp_path / f"{hours}", [MOVED, *hourly(hours)], released)
        Journal(path, mend=True).close()  # the first start lists a released journal's states
        if damaged:
            garble(path, hours - 1)
        opened = []
        found = [steps(lambda: damage_in(path))]
        found.append(steps(lambda: opened.append(Journal(path, mend=True))))
        with closing(opened[0]) as journal:
            assert journal.latest("level_setpoints") == [MOVED]
            assert bool(journal.damaged_files) == damaged
            calls = (
                lambda: journal.latest("write"),
                lambda: journal.latest("write", MONDAY, END),
                lambda: journal.span("tank", END),
                lambda: journal.unsent("reader", 9),
                journal.catch_up,
                journal.check_more,
                lambda: journal.trim(END),
            )
            return found + list(map(steps, calls))

    for short, long in zip(costs(250), costs(2500), strict=True):
        assert long <= 1.1 * short


def test_every_kind_whose_latest_is_asked_for_without_a_bound_is_listed():
    source = "".join(path.read_text() for path in Path(mpcd.__file__).parent.rglob("*.py"))
    assert {"write"} <= set(re.findall(r'\.latest\("(\w+)"\)', source)) <= set(STATE_KINDS)


def test_the_demand_history_is_the_same_if_it_is_read_in_slices(tmp_path, steps):
    journal, now = Journal(), MONDAY + 200 * DAY
    times = (MONDAY + timedelta(hours=h) for h in range(4800) if not 2000 < h < 3000)
    journal.add(Record(time, "demand", "tower", {"demand_m3h": time.day}) for time in times)
    whole, sliced = (DemandHistory(site(tmp_path), journal, 150 * DAY) for _ in range(2))
    asyncio.run(sliced.read_ahead(now))
    assert steps(lambda: sliced.catch_up(now)) < steps(lambda: whole.catch_up(now)) / 5
    assert len(whole.zones[0]) == 2601 and sliced.zones[0].equals(whole.zones[0])


def test_the_latest_is_the_last_added_within_the_times_asked_for():
    journal, (first, second, third) = Journal(), hourly(3, ["write"])
    journal.add([first, third, second])
    assert journal.latest("write") == [second]
    assert journal.latest("write", until=first.time) == [first]


@pytest.mark.parametrize("released", [False, True])
def test_trimming_takes_the_oldest_first_and_leaves_each_last_state(tmp_path, released):
    records = hourly(200)
    with closing(Journal(written(tmp_path / "j", [MOVED, *records], released))) as journal:
        assert journal.trim(END)
        assert journal.read(["tank", "write"], MONDAY, END) == records[50:]
        while journal.trim(END):
            pass
        kept = journal.read(["level_setpoints", "tank", "write"], MOVED.time, END)
    assert kept == [MOVED, records[-1]]


def test_a_clock_that_is_years_ahead_takes_no_more_than_a_day():
    journal, now = Journal(), MONDAY + 100 * DAY
    assert oldest_kept(journal, now, 30 * DAY_S) == now - 30 * DAY
    journal.add(hourly(2401, ["cycle"]))
    assert oldest_kept(journal, now, 30 * DAY_S) == now - 30 * DAY
    journal.add([Record(END, "cycle", "", {})])
    assert oldest_kept(journal, END, 30 * DAY_S) == now - 29 * DAY


def test_damage_between_the_samples_is_found_and_salvaged_across_a_restart(tmp_path):
    records = hourly(1000, ["tank"])
    garble(path := written(tmp_path / "j", records), 333)
    new = Record(END, "tank", "P1", {})
    with closing(Journal(path, mend=True)) as journal:
        assert not journal.damaged_files
        while journal.check_more():
            pass
        assert journal.damaged_files and journal.salvaging
        assert journal.read(["tank"], records[-100].time, END) == records[-100:]
        journal.add([new])
        assert journal.unsent("reader", 9)[0] == []
    with closing(Journal(path, mend=True)) as journal:
        while journal.catch_up():
            pass
        assert journal.unsent("reader", 9999)[0] == [*records[:333], *records[334:], new]


def test_others_cannot_read_any_of_its_files(tmp_path):
    garble(path := written(tmp_path / "j", hourly(9), released=True), 8)
    path.chmod(0o644)
    with closing(Journal(path, mend=True)):
        modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()}
    assert {"j", "j-wal", "j-shm"} < modes.keys() and any("damaged" in name for name in modes)
    assert not any(mode & 0o027 for mode in modes.values())
