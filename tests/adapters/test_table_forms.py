"""The ways in which historians, spreadsheets and people write the same table."""

import csv
import io
import random
import zipfile
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mpcd_adapters import files
from mpcd_adapters.tables import body, samples, source
from mpcd_adapters.tables.hints import DateOrder, Decimal, Hints
from mpcd_adapters.tables.reader import read_table
from mpcd_models.errors import InputError

ROME = ZoneInfo("Europe/Rome")
NAMES = ["Château", "flow"]
NAN = float("nan")


def read(folder, data, columns=None, **hints):
    path = folder / "table"
    if data is not None:
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_table(path, ROME, Hints(**hints), columns)


def local(table):
    return list(table.values.index.tz_convert(ROME).strftime("%Y-%m-%d %H:%M"))


def same(values, expected):
    np.testing.assert_allclose(np.array(values, float), expected)


def written(pattern):
    return lambda t: t.astimezone(ROME).strftime(pattern).split("|")


def serial(t):
    return (t.astimezone(ROME).replace(tzinfo=UTC).timestamp()) / 86400 + 25569


PATTERNS = ["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M %p", "%d.%m.%Y|%H:%M"]
PATTERNS += ["%d-%b-%y %H:%M:%S.000", "%B %d, %Y %I:%M%p", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M"]
PATTERNS += ["%Y-%m-%d %H:%M%z", "%d/%m/%Y %H.%M %Z", "%Y/%m/%d|%I:%M:%S %p", "%Y%m%dT%H%M%S"]
SPELLINGS = [
    *map(written, PATTERNS),
    lambda t: [t.isoformat()],
    lambda t: [str(int(t.timestamp()))],
    lambda t: [str(int(t.timestamp() * 1000))],
    lambda t: [f"{serial(t):.6f}"],
]


@settings(max_examples=50, phases=[Phase.generate])
@given(
    start=st.sampled_from(["2026-01-01", "2026-03-28", "2026-10-24", "2025-12-30"]),
    step_min=st.sampled_from([30, 60]),
    spell=st.sampled_from(SPELLINGS),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    habits=st.sets(
        st.sampled_from(["long", "title", "units", "gaps", "footer", "reversed", "twice", "last"])
    ),
    seed=st.integers(0, 99),
)
def test_an_ordinary_file_reads_like_the_clean_one(
    tmp_path, start, step_min, spell, marks, separator, encoding, habits, seed
):
    times = pd.date_range(start, periods=72 * 60 // step_min, freq=f"{step_min}min", tz=UTC)
    values = np.random.default_rng(seed).uniform(-50, 5000, (len(times), 2)).round(2)
    values[seed % 20, 1] = NAN
    mark = str.maketrans({".": marks[0], ",": marks[1]})
    cells = [[f"{v:,.2f}".translate(mark).replace("nan", "Bad") for v in row] for row in values]
    stamps = [spell(t) for t in times]
    when = ["Date", "Time"][-len(stamps[0]) :]
    if "long" in habits:
        heading = when, ["Tag", "Value"]
        rows = [(t, [n, row[k]]) for k, n in enumerate(NAMES) for t, row in zip(stamps, cells)]  # noqa: B905
    else:
        heading, rows = (when, NAMES), list(zip(stamps, cells, strict=True))
    rows = rows[::-1] if "reversed" in habits else rows
    rows = [*rows[:6], *rows[5:]] if "twice" in habits else rows
    units = [([""] * len(when), ["m", "L/s"])] * ("units" in habits and "long" not in habits)
    lines = [b + a if "last" in habits else a + b for a, b in [heading, *units, *rows]]
    if "gaps" in habits:
        lines = [*lines[:9], [], [""] * 3, *lines[9:]]
    if "title" in habits:
        lines = [["North works"], ["Exported", "2026-11-30 09:12"], [], *lines]
    if "footer" in habits:
        lines += [[], [f"{len(rows)} rows"]]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(lines)

    table = read(tmp_path, text.getvalue().encode(encoding), NAMES if seed % 2 else None)
    assert list(table.values.index) == list(times)
    same(table.values[NAMES], values)
    assert table.units == ({"Château": "m", "flow": "L/s"} if units else {})
    assert '"flow": dropped 1 value: "Bad"' in table.notes


@given(st.data())
@settings(max_examples=60)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, data):
    text = "Title\ndate;time;tag;value;quality\n" + "25.01.2026;01:00;a;1,5;192\n" * 2
    text = list(data.draw(st.sampled_from([text, "time,a,b\n" + "2026-01-05 01:00,1.5,On\n" * 3])))
    for at in data.draw(st.lists(st.integers(0, len(text) - 1), max_size=4)):
        text[at] = data.draw(st.sampled_from(["", *'",;\n\0 9-:é٣']))
    try:
        table = read(tmp_path, "".join(text))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert table.values.index.is_monotonic_increasing


@pytest.mark.parametrize(
    "text",
    [
        "time,v\n25/01/2026 23:00,1\n25/01/2026 24:00,2\n",
        "time,v\n1/25/2026 11 PM,1\n1/26/2026 12 AM,2\n",
        "Zeit;v\n25. Januar 2026 23:00;1\n26. Jan. 2026 0:00;2\n",
        "date,hour,v\n2026-01-25,23,1\n2026-01-25,24,2\n",
        "date,time,v\n2026-01-25,23:00,1\n,24:00,2\n",
        "time,date,v\n23:00,2026-01-25 00:00:00,1\n00:00,2026-01-26 00:00:00,2\n",
        "year,month,day,hour,v\n2026,1,25,23,1\n2026,1,26,0,2\n",
        "from,to,v\n2026-01-25 23:00,2026-01-26 00:00,1\n2026-01-26 00:00,2026-01-26 01:00,2\n",
        "time (UTC),v\n2026-01-25 22:00,1\n2026-01-25 23:00,2\n",
        "Time zone,America/New_York\ntime,v\n2026-01-25 17:00,1\n2026-01-25 18:00,2\n",
        "sep=;\n;v\n2026-01-25T17:00-05:00;1\n2026-01-26T04:30+0530;2\nTotal;3\n",
        "time,v\n2026-01-25 23:00,1\ntime,v\n2026-01-26,2\n",
        "date,time,v\n25 Jan 26,23:00,1\n26 Jan 26,00:00,2\n",
        "date time v\n2026-01-25  23:00  1\n2026-01-26  00:00  2\n",
    ],
)
def test_ways_to_write_two_hours(tmp_path, text):
    table = read(tmp_path, text)
    assert local(table) == ["2026-01-25 23:00", "2026-01-26 00:00"]
    assert table.values.to_dict("list") == {"v": [1, 2]}


def test_what_reads_both_ways_needs_its_flag(tmp_path):
    text = "time;v\n01/02/2026;1.234\n01/03/2026;987\n"
    with pytest.raises(InputError, match="--decimal"):
        read(tmp_path, text, date_order=DateOrder.DMY)
    with pytest.raises(InputError, match="--date-order"):
        read(tmp_path, text, decimal=Decimal.COMMA)
    table = read(tmp_path, text, date_order=DateOrder.MDY, decimal=Decimal.COMMA)
    assert (local(table)[1], table.values["v"].iloc[0]) == ("2026-01-03 00:00", 1234)
    table = read(tmp_path, text, date_order=DateOrder.DMY, decimal=Decimal.POINT)
    assert (local(table)[1], table.values["v"].iloc[0]) == ("2026-03-01 00:00", 1.234)


def test_a_late_row_settles_the_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr(body, "CHUNK_ROWS", 100)
    rows = "".join(f"{1767225600 + 60 * k};1.234\n" for k in range(500))
    values = read(tmp_path, f"time;v\n{rows}1769225600;0,5\n").values["v"]
    assert values.tolist() == [1234] * 500 + [0.5]


def test_two_decimal_marks_in_one_file_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'row 4: "2\.5" is not a number with a decimal comma'):
        read(tmp_path, "time;v\n2026-01-01;1,5\n2026-01-02;1,6\n2026-01-03;2.5\n")


@pytest.mark.parametrize(
    "marks",
    [
        ("Good", "Bad", "good", "Uncertain"),
        ("192", "0", "194", "64"),
        ("192", "216", "192", "219"),
        ("Good", "Good_LocalOverride", "Good", "Good Local Override"),
        ("0", "0x00960000", "0", "9830400"),
        ("0", "0x80000000", "0", "1073741824"),
        ("", "I/O Timeout", "OK", "Questionable"),
    ],
)
def test_quality_as_words_or_opc_codes(tmp_path, marks):
    rows = "".join(f"P1,2026-01-05 0{k}:00,{k},L/s,{mark}\n" for k, mark in enumerate(marks))
    table = read(tmp_path, "TagName,DateTime,Value,Unit,Quality\n" + rows)
    same(table.values["P1"], [0, NAN, 2, NAN])
    assert table.units == {"P1": "L/s"}
    assert table.notes[0].startswith('"P1": dropped 2 values: quality')


def test_words_for_statuses_and_for_faults(tmp_path):
    cells = ["Running", "OFF", "[-11059] No Good Data", "TRUE", "3.4e38", "#N/A", "Closed"]
    rows = "".join(f"2026-01-05 0{k}:00,{cell}\n" for k, cell in enumerate(cells))
    same(read(tmp_path, "time,P1\n" + rows).values["P1"], [1, 0, NAN, 1, NAN, NAN, 0])


def test_columns_with_times_and_qualities_of_their_own(tmp_path):
    text = "time,a,a quality,time,b\n2026-01-05 00:00,1,Good,2026-01-05 01:00,5\n"
    table = read(tmp_path, text + "2026-01-05 01:00,2,Bad,2026-01-05 02:00,6\n")
    same(table.values[["a", "b"]], [[1, NAN], [NAN, 5], [NAN, 6]])


def test_a_row_number_or_a_remark_is_no_tag(tmp_path):
    table = read(
        tmp_path, "id,time,value,remark\n1,2026-01-05,-12345678,\n2,2026-01-06,8,flushed\n"
    )
    assert table.values["value"].tolist() == [-12345678, 8]


def test_tags_that_are_numbers_and_rows_without_one(tmp_path):
    text = "time,id,value\n2026-01-05,007,1\n2026-01-05,7,2\n2026-01-06,,3\n"
    table = read(tmp_path, text, ["007"])
    assert (table.values["007"].tolist(), table.notes) == ([1], ["dropped 1 row with no tag: 4"])


def test_an_accent_is_the_same_however_it_is_stored(tmp_path):
    text = "time,tag,value\n2026-01-05,Château,1\n2026-01-06,Cha\u0302teau,2\n"
    assert read(tmp_path, text).values.to_dict("list") == {"Château": [1, 2]}


def test_a_column_of_names_may_have_one_that_begins_with_a_digit(tmp_path):
    rows = "2026-01-05,Mill Lane,1,€5\n2026-01-06,1st Street,2,€6\n2026-01-07,Hill,3,€7\n"
    table = read(tmp_path, "time,place,v,cost\n" + rows)
    assert table.values.to_dict("list") == {"v": [1, 2, 3]}
    assert 'dropped "cost", which holds money' in table.notes
    table = read(tmp_path, "time,area,p\n2026-01-05,10YDK-1,1\n2026-01-06,10YDK-1,2\n")
    assert table.values.to_dict("list") == {"p": [1, 2]}


def test_a_name_is_found_in_another_code_page(tmp_path):
    table = read(tmp_path, "time;Башня\n2026-01-05;1\n".encode("cp1251"), ["Башня"])
    assert table.values["Башня"].tolist() == [1]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("size", range(36, 56, 4))
def test_a_rare_sign_is_read_wherever_the_sample_of_the_encoding_ends(monkeypatch, encoding, size):
    monkeypatch.setattr(files, "MB", size)
    text = "time,tag,value\n2026-01-05,level,1\n2026-01-05,cost€ of m³,2\n"
    assert files.as_text(io.BytesIO(text.encode(encoding))).read() == text


def test_shuffled_rows_lose_only_the_hour_that_repeats(tmp_path):
    times = pd.date_range("2026-10-24 12:00", periods=24, freq="h", tz=ROME)
    rows = [f"{t:%Y-%m-%d %H:%M},{k}\n" for k, t in enumerate(times)]
    random.Random(1).shuffle(rows)
    table = read(tmp_path, "time,v\n" + "".join(rows) + "2026-03-29 02:30,9\n")
    same(table.values["v"], [NAN if t.hour == 2 else k for k, t in enumerate(times)])
    assert "clocks skip" in table.notes[0] and "clocks repeat" in table.notes[1]


def write_book(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "table")


DAY = datetime.fromisoformat("2026-01-25")
SHEET = [
    ["Report"],
    [None, "Date", "Time", "a", "b"],
    [None, DAY, time(23), 1.234, "2,5"],
    [None, DAY, timedelta(1), -0.005, True],
]


def test_a_workbook_with_numbers_and_text(tmp_path):
    write_book(tmp_path, about=[["Made by", "SCADA"]], data=SHEET)
    table = read(tmp_path, None)
    assert local(table) == ["2026-01-25 23:00", "2026-01-26 00:00"]
    same(table.values, [[1.234, 2.5], [-0.005, 1]])


def test_several_sheets_need_the_flag_unless_one_has_the_columns(tmp_path):
    write_book(tmp_path, North=SHEET, South=[["time", "c"], [46047.5, 7]])
    with pytest.raises(InputError, match=r'"North", "South" .* --sheet'):
        read(tmp_path, None)
    with pytest.raises(InputError, match='did you mean "South"'):
        read(tmp_path, None, sheet="Suth")
    assert local(read(tmp_path, None, sheet="south")) == ["2026-01-25 12:00"]
    assert read(tmp_path, None, ["c"]).values["c"].tolist() == [7]


def test_tables_past_the_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "CELL_LIMIT", 10)
    write_book(tmp_path, data=SHEET)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read(tmp_path, None)
    with zipfile.ZipFile(tmp_path / "table", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(101_000_000))
    with pytest.raises(InputError, match="unpacks to more than the limit of 100 MB"):
        read(tmp_path, None)
    monkeypatch.setattr(samples, "VALUE_LIMIT", 3)
    with pytest.raises(InputError, match="limit of 3 values"):
        read(tmp_path, "time,a,b\n2026-01-05,1,2\n2026-01-06,1,2\n")


def test_a_currency_sign_stands_before_or_after_a_number_but_not_inside_it(tmp_path):
    rows = "time,price\n2026-01-05,-$5.50\n2026-01-06,($6.25)\n2026-01-07,7.75 $\n"
    assert read(tmp_path, rows).values["price"].tolist() == [-5.5, -6.25, 7.75]
    with pytest.raises(InputError, match="is not a number"):
        read(tmp_path, rows + "2026-01-08,1$2\n")
