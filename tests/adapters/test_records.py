import asyncio
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

import servers
from mpcd_adapters.influx import InfluxError, InfluxFeed, InfluxV1, InfluxV2
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.journal_file import FORMAT_VERSION
from mpcd_models.errors import InputError

NOW = datetime.now(UTC).replace(microsecond=0)
AWKWARD = 'Tank "A", x=1 <b>'
RECORDS = [
    Record(NOW, "tank", AWKWARD, {"volume_m3": 12.5}),
    Record(NOW, "forecast", "t", {"offsets_s": [0, 60], "demand_m3h": [1, 2.5], "error": None}),
]


def filled(path=None):
    journal = Journal(path)
    journal.add(RECORDS)
    return journal


def test_the_journal_keeps_its_records_and_cursors(tmp_path):
    with closing(filled(tmp_path / "j")) as journal:
        journal.confirm("reader", journal.unsent("reader", 1)[1])
    with closing(Journal(tmp_path / "j")) as journal:
        assert journal.read(["tank", "forecast"], NOW, NOW) == RECORDS
        assert journal.read(["tank"], NOW + timedelta(seconds=1), NOW + timedelta(days=1)) == []
        assert journal.unsent("reader", 9)[0] == RECORDS[1:]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (f"PRAGMA user_version = {FORMAT_VERSION + 1}", "upgrade mpcd"),
        ("PRAGMA application_id = 0", "another program"),
    ],
)
def test_a_file_that_is_not_ours_to_change_is_left_alone(tmp_path, change, words):
    filled(tmp_path / "j").close()
    with closing(sqlite3.connect(tmp_path / "j")) as database:
        database.execute(change)
    before = (tmp_path / "j").read_bytes()
    with pytest.raises(InputError, match=words):
        Journal(tmp_path / "j")
    assert (tmp_path / "j").read_bytes() == before


def test_influxdb_1_catches_up_once_it_takes_points(influxd):
    influx = InfluxV1(influxd.url, "late")
    feed = InfluxFeed(filled(), influx, "Site 1")
    asyncio.run(feed.send())
    assert feed.connected is False
    with pytest.raises(InfluxError, match="database not found"):
        influx.check()

    influxd.query("CREATE DATABASE late")
    influx.check()
    asyncio.run(feed.send())
    second = NOW.timestamp()
    assert influxd.query("SELECT * FROM tank", "late") == [
        {"time": second, "name": AWKWARD, "site": "Site 1", "volume_m3": 12.5}
    ]
    rows = influxd.query("SELECT demand_m3h FROM forecast WHERE time < now() + 1h", "late")
    assert rows == [{"time": second, "demand_m3h": 1}, {"time": second + 60, "demand_m3h": 2.5}]


def test_a_rejected_point_does_not_block_the_rest(influxd):
    influxd.query("CREATE DATABASE clash")
    influx, journal = InfluxV1(influxd.url, "clash"), filled()
    influx.write([f'tank volume_m3="text" {int(NOW.timestamp() * 1000)}'])
    asyncio.run(InfluxFeed(journal, influx, "s").send())
    assert journal.unsent("influxdb", 9)[0] == []
    assert influxd.query("SELECT demand_m3h FROM forecast", "clash")


def test_the_v2_call_reaches_a_real_server(victoria):
    influx = InfluxV2(victoria, "bucket", "org", "token")
    influx.check()
    asyncio.run(InfluxFeed(filled(), influx, "Site 2").send())
    match = {"match[]": 'tank_volume_m3{site="Site 2"}'}
    series = json.loads(
        servers.eventually(lambda: servers.get(f"{victoria}/api/v1/export", **match))
    )
    assert (series["metric"]["name"], series["values"]) == (AWKWARD, [12.5])
    assert series["timestamps"] == [NOW.timestamp() * 1000]


def test_the_v2_check_fails_where_the_call_is_not_known(influxd):
    with pytest.raises(InfluxError, match="404"):
        InfluxV2(influxd.url, "bucket", "org", "token").check()
