import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.control.demand.table import DemandTable
from mpcd.readings import tank_fields
from mpcd.site.load import load_site
from mpcd.studies.history.telemetry import load_telemetry
from mpcd_adapters import influx_history
from mpcd_adapters.influx import InfluxV1, to_lines
from mpcd_adapters.journal import Journal, Record
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from servers import free_port
from sites import MONDAY, SITE, write_demand, write_site

NAN, AREA = float("nan"), np.pi * 100
MAP = """
[telemetry]
tanks.tower = { column = "LT1", unit = "m" }
pumps.P1 = "run1"
flows.works = { column = "FT1", unit = "L/s" }
"""
WIDE = """time,LT1,run1,FT1
2026-01-05 00:00,2.0,1,33
2026-01-05 01:00,2.5,1,34
2026-01-05 02:00,3.0,1,33
2026-01-05 03:00,3.5,1,34
2026-01-05 04:00,3.0,0,0
"""


def site_with(folder, more):
    return load_site(write_site(folder, text=SITE + more))


def load(folder, text, more=MAP):
    (folder / "records.csv").write_text(text)
    return load_telemetry(site_with(folder, more), str(folder / "records.csv"), Hints())


def same(values, expected):
    np.testing.assert_allclose(np.array(values, float), expected)


def test_columns_come_in_the_sites_names_and_units(tmp_path):
    records = load(tmp_path, WIDE)
    assert list(records.settings.index) == [MONDAY + timedelta(hours=h) for h in range(5)]
    same(records.volume_m3["tower"] / AREA, [2, 2.5, 3, 3.5, 3])
    same(records.flow_m3h["works"] / 3.6, [33, 34, 33, 34, 0])
    same(records.settings["P1"], [1, 1, 1, 1, 0])
    assert records.notes == []


def test_own_names_need_no_mapping(tmp_path):
    text = "time,Tower [ft],P1,P1 [kW],works (L/s),P2 [A]\n"
    records = load(tmp_path, text + "2026-01-05,10,On,30,33,4\n2026-01-06,9,Off,0,0,0\n", "")
    same(records.volume_m3["tower"] / AREA, [3.048, 2.7432])
    assert records.settings.to_dict("list") == {"P1": [1, 0]}
    same(records.power_kw["P1"], [30, 0])
    same(records.flow_m3h["works"], [118.8, 0])


def test_the_zone_and_the_hints_as_keys(tmp_path):
    text = WIDE.replace("2026-01-05", "05/01/2026")
    records = load(tmp_path, text, MAP + 'timezone = "Etc/GMT-1"\ndate_order = "dmy"\n')
    assert records.settings.index[1] == MONDAY


@pytest.mark.parametrize(
    ("keys", "cells", "expected"),
    [
        ("on = 2", "2 1 0", [1, 0, 0]),
        ("off = 2", "2 1 4", [0, 1, 1]),
        ("on = 2, off = 1", "2 1 4", [1, 0, NAN]),
        ('on = "Duty", off = "Standby"', "DUTY standby Fault", [1, 0, NAN]),
        ('on = "closed"', "Closed Open Closed", [1, 0, 1]),
        ("full = 50", "50 40.0 0.2", [1, 0.8, 0]),
    ],
)
def test_statuses_as_codes_words_or_speeds(tmp_path, keys, cells, expected):
    rows = "".join(f"2026-01-05 0{h}:00,{cell}\n" for h, cell in enumerate(cells.split()))
    more = f'[telemetry]\npumps.P1 = {{ column = "s", {keys} }}'
    same(load(tmp_path, "time,s\n" + rows, more).settings["P1"], expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("tanks.tower", "tanks.towr", 'telemetry.tanks.towr: no tank .* did you mean "tower"'),
        ("flows.works", "flows.work", 'no station or pump .* did you mean "works"'),
        ('"LT1"', '"LT01"', 'tanks.tower: no column or tag "LT01"; did you mean "LT1"'),
        ('unit = "m"', 'unit = "m", scale = 3.28', "tanks.tower: 60% of the values cannot be"),
        ('unit = "m"', 'unit = "cm"', "tanks.tower: the tank is never more than 0.6% full"),
        (
            'works = { column = "FT1", unit = "L/s"',
            'P1 = { column = "FT1", unit = "m3/h"',
            "flows.P1: the records are 0.279 times",
        ),
        ("time,LT1", "time,LT1 [ft]", '"LT1" is in ft, but telemetry.tanks.tower.unit is "m"'),
        (",1,3", ",2,3", '"run1" holds 2, .* give telemetry.pumps.P1 the values on and off'),
        (MAP, "", "holds no records of the site's tanks or pumps"),
        ("[telemetry]", '[telemetry]\ntimezone = "Rome"', "telemetry.timezone: unknown time zone"),
    ],
)
def test_a_wrong_mapping_is_named(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, WIDE.replace(old, new), MAP.replace(old, new))


def test_codes_are_not_applied_to_words(tmp_path):
    with pytest.raises(InputError, match="holds words, but"):
        load(tmp_path, WIDE.replace(",1,", ",On,"), MAP.replace('"run1"', '{column="run1", on=2}'))


def test_values_that_cannot_be_right_are_dropped(tmp_path):
    records = load(tmp_path, WIDE.replace("2.5,1,34", "-9999,1,32767"))
    same(records.volume_m3["tower"] / AREA, [2, 2.5, 3, 3.5, 3])
    same(records.flow_m3h["works"] / 3.6, [33, NAN, 33, 34, 0])
    assert records.notes == [
        "telemetry.tanks.tower: dropped 1 value that cannot be right",
        "telemetry.flows.works: dropped 1 value that cannot be right",
        "filled 1 level by interpolation",
    ]


def test_samples_by_exception_come_onto_common_times(tmp_path):
    samples = {
        "LT1": "00:00=2 01:40=3 02:00=3 03:10=3 08:00=4 08:30=4",
        "run1": "00:00=0 00:17=1 02:30=Bad 03:00=0",
        "FT1": "00:00=0 00:17=33 01:50=34 03:00=0",
    }
    rows = (
        f"{k},2026-01-05 {s.replace('=', ',')}\n" for k, v in samples.items() for s in v.split()
    )
    records = load(tmp_path, "tag,time,value\n" + "".join(rows))
    minutes = [MONDAY + timedelta(minutes=m) for m in (16, 17, 50, 149, 150, 180, 500)]
    same(records.settings["P1"][minutes], [0, 1, 1, 1, NAN, 0, 0])
    same(records.flow_m3h["works"][minutes] / 3.6, [0, 33, 33, 34, 34, 0, 0])
    same(records.volume_m3["tower"][minutes] / AREA, [2.16, 2.17, 2.5, 3, 3, 3, 4])
    assert MONDAY + timedelta(hours=5) not in records.volume_m3.index
    assert "left 1 gap longer than telemetry.max_gap" in records.notes


@settings(max_examples=15)
@given(st.lists(st.booleans(), min_size=20, max_size=60), st.integers(0, 3), st.randoms())
def test_a_long_export_of_changes_reads_like_the_full_table(tmp_path, running, lag_s, random):
    times = pd.date_range(MONDAY, periods=len(running), freq="5min")
    full = pd.DataFrame(
        {"LT1": np.linspace(1, 4, len(times)), "run1": np.array(running, int)}, times
    )
    full["FT1"] = 33 * full["run1"]
    rows = [f"{t},LT1,{v}\n" for t, v in full["LT1"].items()]
    for tag in ("run1", "FT1"):
        changes = full[tag][full[tag].diff() != 0]
        rows += [f"{t + timedelta(seconds=lag_s)},{tag},{v}\n" for t, v in changes.items()]
    random.shuffle(rows)
    sparse, clean = (
        load(tmp_path, "time,tag,value\n" + "".join(rows)),
        load(tmp_path, full.to_csv()),
    )
    for part in ("volume_m3", "settings", "flow_m3h"):
        pd.testing.assert_frame_equal(getattr(sparse, part), getattr(clean, part))


def readings(site):
    for m in range(6):
        on = float(m > 2)
        time = MONDAY + timedelta(minutes=m)
        yield Record(time, "tank", "tower", tank_fields(site.plant.tanks[0], 900.0 + m))
        yield Record(time, "station", "works", {"flow_m3h": 120 * on})
        yield from (Record(time, "pump", p, {"setting": s}) for p, s in (("P1", on), ("P2", 0.0)))


def check_readings(records):
    assert records.settings.index[0] == MONDAY
    same(records.volume_m3["tower"], 900 + np.arange(6))
    same(records.flow_m3h["works"], [0, 0, 0, 120, 120, 120])
    assert records.settings.to_dict("list") == {"P1": [0, 0, 0, 1, 1, 1], "P2": [0] * 6}


def test_a_journal_is_read_beside_its_daemon_and_left_as_it_was(tmp_path):
    site, path = site_with(tmp_path, MAP), tmp_path / "a?b #1.sqlite"
    with closing(Journal(path)) as journal:
        journal.add(readings(site))
        check_readings(load_telemetry(site, str(path), Hints()))
    before = path.read_bytes()
    check_readings(load_telemetry(site, str(path), Hints()))
    assert path.read_bytes() == before


def test_another_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.sqlite")) as db:
        db.execute("CREATE TABLE records (x)")
    with pytest.raises(InputError, match="another program's database"):
        load_telemetry(site_with(tmp_path, ""), str(tmp_path / "other.sqlite"), Hints())


def influx_keys(url, database):
    return f'[influxdb]\nurl = "{url}"\ndatabase = "{database}"\n'


def test_own_records_from_influxdb_in_pages(tmp_path, influxd, monkeypatch):
    monkeypatch.setattr(influx_history, "PAGE", 4)
    influxd.query("CREATE DATABASE own")
    site = site_with(tmp_path, influx_keys(influxd.url, "own"))
    with pytest.raises(InputError, match='no readings of the site "Test"'):
        load_telemetry(site, "influxdb", Hints())
    lines = [line for r in readings(site) for line in to_lines(r, site.name)]
    lines += [f"tank,site=Other,name=tower volume_m3=5 {int(MONDAY.timestamp()) * 1000 + 9}"]
    InfluxV1(influxd.url, "own").write(lines)
    check_readings(load_telemetry(site, "influxdb", Hints()))


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        ('measurement = "scada"\ntag = "tag"', "scada,tag={key} value={value}"),
        ('measurement = "fields"', "fields {key}={value}"),
        ('field = "v"', "{measurement} v={value}"),
    ],
)
def test_a_historian_in_influxdb_whose_names_stay_text(tmp_path, influxd, keys, line):
    influxd.query("CREATE DATABASE historian")
    name, lines = "a\\b' OR 'x' != '; \"--", []
    for tag, values in {name: [2.0, 3.0], "run1": [1.0, 0.0], "FT1": [33.0, 0.0]}.items():
        measurement = tag.replace(" ", r"\ ")
        key = measurement.replace("=", r"\=")
        for hour, value in enumerate(values):
            point = line.format(measurement=measurement, key=key, value=value)
            lines.append(f"{point} {int(MONDAY.timestamp() + 3600 * hour) * 1000}")
    InfluxV1(influxd.url, "historian").write(lines)
    more = influx_keys(influxd.url, "unused") + MAP.replace('"LT1"', f"'''{name}'''")
    site = site_with(tmp_path, f'{more}[telemetry.influxdb]\ndatabase = "historian"\n{keys}')
    records = load_telemetry(site, "influxdb", Hints())
    same(records.volume_m3["tower"] / AREA, [2, 3])
    same(records.settings["P1"], [1, 0])


def test_influxdb_that_fails_is_named(tmp_path, influxd):
    influxd.query("CREATE DATABASE empty")
    for more, words in [
        ("", "influxdb: missing"),
        (influx_keys(influxd.url, "absent"), "database not found"),
        (influx_keys(influxd.url, "empty") + MAP + "influxdb = {}", 'no points for "LT1"'),
        (influx_keys(f"http://127.0.0.1:{free_port()}", "x"), "no answer"),
    ]:
        with pytest.raises(InputError, match=words):
            load_telemetry(site_with(tmp_path, more), "influxdb", Hints())


def test_what_a_word_processor_leaves_in_a_site_file_is_named(tmp_path):
    with pytest.raises(InputError, match="curly quotes"):
        site_with(tmp_path, "[telemetry]\nsheet = \u201ca\u201d\n")


def test_demand_bridges_short_gaps_only(tmp_path):
    path = write_demand(tmp_path, [1, NAN, 3, 4, 5, 6, *[NAN] * 4, 7, 8])
    lines = path.read_text().replace("nan", "Bad").splitlines()
    path.write_text("\n".join(lines[:4] + lines[6:]))
    table = DemandTable.read(site_with(tmp_path, ""), path)
    same(table.profile(MONDAY, 6 * 3600).values[:, 0], [1, 1, 3, 3, 3, 6])
    assert table.notes[0] == '"tower": dropped 5 values: "Bad"'
    assert table.notes[1].startswith('"tower": filled 3 values')
    with pytest.raises(InputError, match='no demand for "tower" at 2026-01-05T06:00'):
        table.profile(MONDAY, 8 * 3600)
