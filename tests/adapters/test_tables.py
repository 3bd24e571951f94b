from zoneinfo import ZoneInfo

import pytest

from mpcd_adapters.tables import source
from mpcd_adapters.tables.flows import read_flows
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.writing import write_events
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError
from sites import hourly

ROME = ZoneInfo("Europe/Rome")
CLEAN = "time,tower\n2026-01-05T00:00,36\n2026-01-05T01:00,72\n"


def read(folder, data):
    path = folder / "demand.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_flows(path, ["tower"], ROME, Hints()).values


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", ";").replace("T", " "),
        "time,other,tower [L/s]\n2026-01-05T00:00Z,x,20\n2026-01-04T23:00Z,y,10\n",
        CLEAN + "2026-01-05T01:00,72\n",
    ],
)
def test_ordinary_files_read_like_the_clean_one(tmp_path, data):
    expected, table = read(tmp_path, CLEAN), read(tmp_path, data)
    assert list(table.index) == list(expected.index)
    assert table["tower"].tolist() == pytest.approx([36, 72])


def test_the_repeated_autumn_hour_is_two_hours(tmp_path):
    rows = "".join(f"2026-10-25T0{hour}:00,{i}\n" for i, hour in enumerate([1, 2, 2, 3]))
    assert list(read(tmp_path, "time,tower\n" + rows).index.hour) == [23, 0, 1, 2]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", 'headings such as "time,tower"'),
        (CLEAN.replace("tower", "towr"), 'no column or tag "tower"; did you mean "towr"'),
        (CLEAN.replace("72", "7..2"), 'row 3: "7..2" is not a number'),
        (CLEAN.replace("36", '"36').replace("72", '72"'), 'row 2: "36 2026.* is not a number'),
        (CLEAN.replace("72", "On"), "words for on and off"),
        (CLEAN.replace("72", "72,5"), "row 3: more cells"),
        (CLEAN.replace("72", '"72'), "row 3: a quote is never closed"),
        (CLEAN.replace("2026-01-05T01:00", "2026-01-T01"), 'row 3: "2026-01-T01" is not a time'),
        (CLEAN.replace("01-05T01", "02-30T01"), "row 3: .* is not a date"),
        (CLEAN.replace("T01", "T25"), "row 3: .* is not a time of day"),
        (CLEAN.replace("2026-01-05T", "05/01/2026 "), "row 2: .* --date-order dmy or mdy"),
        (CLEAN.replace("72", '"1,234"'), 'row 3: the number "1,234" .* --decimal'),
        (CLEAN.replace("01:00", "00:00"), "2026-01-05T00:00:00 appears twice"),
        (CLEAN.replace("tower", "tower [kW]"), '"kW" is not a unit of flow'),
        (CLEAN + "time,well\n2026-01-05T02:00,1\n", "row 4: a second table"),
        (b"PK\x03\x04\x00\x00", "not an .xlsx workbook"),
        (b"\x7fELF\x00\x00\x01", "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, data, words):
    with pytest.raises(InputError, match=f"demand.csv: .*{words}"):
        read(tmp_path, data)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "LIMIT_MB", 1)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(tmp_path, CLEAN * 30_000)


def test_events_list_switches_and_names_stay_text(tmp_path):
    write_events(tmp_path / "e.csv", hourly(**{"A": [1, 1, 0], "=1,2": [0, 0, 0]}))
    assert (
        tmp_path / "e.csv"
    ).read_text() == 'seconds,link,setting\n0,A,1\n0,"\'=1,2",0\n7200,A,0\n'


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("10 L/s", Kind.FLOW, 36),
        ("10 L/S", Kind.FLOW, 36),
        ("2.4 Ml/d", Kind.FLOW, 100),
        ("100 gpm", Kind.FLOW, 22.7125),
        ("1 mgd", Kind.FLOW, 157.725),
        ("1 cfs", Kind.FLOW, 101.941),
        ("5m³/h", Kind.FLOW, 5),
        ("2 gallons/min", Kind.FLOW, 0.454249),
        ("3 kWh/h", Kind.POWER, 3),
        ("1 MG", Kind.VOLUME, 3785.41),
        ("10 ft", Kind.LENGTH, 3.048),
        ("100 hp", Kind.POWER, 74.57),
    ],
)
def test_units(text, kind, value):
    assert quantity(text, kind) == (pytest.approx(value, rel=1e-5), kind)


@pytest.mark.parametrize("text", [215, "215", "1,500 m3/h", "2 m3", "2 m3/h**9", "1e999 m3/h"])
def test_a_doubtful_quantity_is_refused(text):
    with pytest.raises(InputError, match="m3/h"):
        quantity(text, Kind.FLOW)


def test_cubic_feet_a_second_are_no_plural_of_cubic_feet():
    assert quantity("1 cfs", Kind.VOLUME, Kind.FLOW)[1] is Kind.FLOW
