"""The daemon as a service: watchdog, one at a time, and a journal that is bounded or full."""

import asyncio
import socket
from contextlib import closing
from datetime import timedelta

import pytest

from forks import forked, mpcd
from mpcd.control.clock import SimulatedClock
from mpcd.service.health import Health
from mpcd_adapters.journal import Journal, Record
from servers import free_port
from sites import MONDAY, SITE, TAGS, site, write_site


@pytest.fixture
def systemd(tmp_path_factory, monkeypatch):
    """The socket on which systemd would listen."""
    address = str(tmp_path_factory.mktemp("run") / "notify")
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address)
        listener.settimeout(90)
        yield listener


def test_the_daemon_notifies_and_runs_alone(tmp_path, systemd):
    text = f'{SITE}{TAGS}\n[metrics]\nlisten = "off"\n[status]\nlisten = "off"'
    text = text.replace("4840", str(free_port()))
    (tmp_path / "copy").mkdir()
    path, copy = (write_site(folder, text=text) for folder in (tmp_path, tmp_path / "copy"))
    environment = {"WATCHDOG_USEC": "2000000"}
    with forked(["run", path], tmp_path / "log", env=environment) as daemon:
        assert systemd.recv(999) == b"READY=1"
        assert b"no plan and no write" in systemd.recv(999)
        assert systemd.recv(999) == b"WATCHDOG=1"
        second = mpcd("run", copy)
        assert (second.returncode, "running already" in second.stderr) == (2, True)
        daemon.kill()
        daemon.join()
    with forked(["run", copy], tmp_path / "log") as daemon:
        while systemd.recv(999) != b"READY=1":
            pass
        daemon.terminate()
        while systemd.recv(999) != b"STOPPING=1":
            pass
        daemon.join()
        assert daemon.exitcode == 0


def test_the_watchdog_goes_hungry_when_cycles_stop(tmp_path, systemd):
    clock = SimulatedClock(MONDAY, MONDAY + timedelta(hours=5))
    health = Health(site(tmp_path), clock)

    async def cycle():
        health.observe([Record(clock.now(), "cycle", "", {"error": None})])

    clock.at(MONDAY + timedelta(minutes=30), cycle)
    clock.every(1800, MONDAY, health.report)
    asyncio.run(clock.run(asyncio.Event()))
    systemd.setblocking(False)
    assert [systemd.recv(999) for _ in range(5)].count(b"WATCHDOG=1") == 4
    with pytest.raises(BlockingIOError):
        systemd.recv(999)


def test_setting_the_clock_does_not_starve_the_watchdog(tmp_path):
    clock = SimulatedClock(MONDAY, MONDAY)
    health = Health(site(tmp_path), clock)
    clock.now = lambda: MONDAY + timedelta(days=1)
    assert health.alive


def readings(hours):
    return [Record(MONDAY + timedelta(hours=h), "tank", "t" * 900, {"volume_m3": h}) for h in hours]


def test_old_records_are_trimmed_a_day_at_a_time():
    journal = Journal()
    journal.add(readings(range(48)))
    for first_kept in (24, 40):
        journal.trim(MONDAY + timedelta(hours=40))
        kept = journal.read(["tank"], MONDAY, MONDAY + timedelta(days=9))
        assert kept == readings(range(first_kept, 48))


def test_a_full_disk_loses_nothing_of_its_last_day(tmp_path):
    end = MONDAY + timedelta(days=9)
    with closing(Journal(tmp_path / "j")) as journal:
        # SQLite answers a database at its page limit just as it does a full disk.
        journal._db.execute("PRAGMA max_page_count = 1")
        for hour in range(20):
            journal.add(readings([hour]))
        assert not journal.writable
        assert journal.read(["tank"], MONDAY, end) == readings(range(20))
        for hour in range(20, 60):
            journal.add(readings([hour]))
        journal._db.execute("PRAGMA max_page_count = 1000000")
        journal.add(readings([60]))
        assert journal.writable
    with closing(Journal(tmp_path / "j")) as journal:
        kept = journal.read(["tank"], MONDAY + timedelta(hours=20), end)
    assert kept == readings(range(35, 61))
