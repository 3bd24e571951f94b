"""One synthetic series in every way of writing its times, across both clock changes."""

import csv
import io
from datetime import UTC, datetime, timedelta
from itertools import groupby, product
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_adapters.tables.hints import Hints, StampedAt
from mpcd_adapters.tables.power import read_load
from mpcd_adapters.tables.reader import read_table
from mpcd_adapters.tables.source import Download
from mpcd_models.errors import InputError

SITE = ZoneInfo("America/Denver")
ZONES = {
    # How the file says it: the clock, the heading's ending, a title, and the flag.
    "the site's": (SITE, "", "", None),
    "UTC in the heading": (UTC, "UTC", "", None),
    "a pair of names": (ZoneInfo("Europe/Berlin"), " (CET/CEST)", "", None),
    "a winter name for both": (ZoneInfo("Europe/Berlin"), " (CET)", "", None),
    "prevailing time": (ZoneInfo("America/New_York"), "_ept", "", None),
    "an offset in the heading": (ZoneInfo("Asia/Kolkata"), " [UTC+05:30]", "", None),
    "a title": (ZoneInfo("Australia/Sydney"), "", "Time zone: Australia/Sydney", None),
    "the flag": (ZoneInfo("Europe/London"), "", "", "Europe/London"),
    "an offset in the flag": (ZoneInfo("Etc/GMT-10"), "", "", "UTC+10"),
}
CHANGES = {"America": ("03-09", "11-02"), "Europe": ("03-30", "10-26")}
CHANGES["Australia"] = "04-06", "10-05"
CLOCK = "%Y-%m-%d %H:%M"


def by_old_clock(start, step):
    return start.replace(tzinfo=None) + step


def to_24(start, step):
    minutes = start.hour * 60 + start.minute + step // timedelta(minutes=1)
    return f"{minutes // 60:02}:{minutes % 60:02}"


def counted(start, step):
    midnight = start.replace(hour=0, minute=0, fold=0)
    return (start.astimezone(UTC) - midnight.astimezone(UTC)) // step + 1


def true_end(start, step):
    return (start.astimezone(UTC) + step).astimezone(start.tzinfo)


STAMPS = {
    # The headings, of which the first bears the zone, and the cells.
    "start": (["Time"], lambda t, d: [f"{t:{CLOCK}}"]),
    "end, by the new clock": (["IntervalEnd"], lambda t, d: [f"{true_end(t, d):{CLOCK}}"]),
    "end, by the old clock": (["Period ending"], lambda t, d: [f"{by_old_clock(t, d):{CLOCK}}"]),
    "end, by the flag": (["Time"], lambda t, d: [f"{true_end(t, d):{CLOCK}}"]),
    "hour ending": (["Date", "Hour Ending"], lambda t, d: [f"{t:%Y-%m-%d}", to_24(t, d)]),
    "up to 24:00": (["Date", "Time"], lambda t, d: [f"{t:%Y-%m-%d}", to_24(t, d)]),
    "periods": (["Date", "Settlement Period"], lambda t, d: [f"{t:%Y-%m-%d}", counted(t, d)]),
    "a range": (["MTU"], lambda t, d: [f"{t:%d.%m.%Y %H:%M} - {true_end(t, d):%d.%m.%Y %H:%M}"]),
    "a range of clock times": (
        ["Date", "Time"],
        lambda t, d: [f"{t:%Y-%m-%d}", f"{t:%H:%M}-{by_old_clock(t, d):%H:%M}"],
    ),
    "to before from": (
        ["End", "Start"],
        lambda t, d: [f"{true_end(t, d):{CLOCK}}", f"{t:{CLOCK}}"],
    ),
    "start and end clocks": (
        ["Date", "Start time", "End time"],
        lambda t, d: [f"{t:%Y-%m-%d}", f"{t:%H:%M}", f"{t + d - timedelta(minutes=1):%H:%M}"],
    ),
    "hour and interval": (
        ["Date", "Delivery Hour", "Delivery Interval"],
        lambda t, d: [f"{t:%Y-%m-%d}", t.hour + 1, timedelta(minutes=t.minute) // d + 1],
    ),
}
UNITS = {"kW": (1, False), "MW": (1e-3, False), "kWh": (1, True), "Wh": (1e3, True)}
LAYOUTS = {
    # The headings and the rows for one value, and what picks it.
    "unit in the heading": (lambda u: [f"Load [{u}]"], lambda v, u: [[v]], None),
    "unit column": (lambda u: ["Usage", "Units", "Cost"], lambda v, u: [[v, u, 1.5]], None),
    "unit column first": (lambda u: ["Notes", "UOM", "Use"], lambda v, u: [["", u, v]], None),
    "long": (
        lambda u: ["Tag", "Value", "Unit"],
        lambda v, u: [["main", v, u], ["other", 7, u]],
        "Tag=main",
    ),
    "nodes": (
        lambda u: ["node_id", "Place", f"Load ({u})"],
        lambda v, u: [[4, "South", 7], [5, "North", v]],
        "north",
    ),
}


def three_days(clock, change, minutes):
    day = CHANGES.get(str(clock).partition("/")[0], CHANGES["Europe"])[change]
    noon = datetime.fromisoformat(f"2025-{day}").replace(tzinfo=clock)
    first, last = ((noon + timedelta(days)).astimezone(UTC) for days in (-1, 2))
    return pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")


def written(folder, times, kw, zone, stamp, unit, layout, newest_first=False):
    (clock, ending, title, flag), (headings, cells) = ZONES[zone], STAMPS[stamp]
    step, (scale, is_energy), (more, rows, where) = (
        times[1] - times[0],
        UNITS[unit],
        LAYOUTS[layout],
    )
    values = kw * scale * (step / timedelta(hours=1) if is_energy else 1)
    named = [h + ending * (i == 0 or h == "Start") for i, h in enumerate(headings)]
    body = [
        cells(time.to_pydatetime().astimezone(clock), step.to_pytimedelta()) + row
        for time, value in zip(times, values, strict=True)
        for row in rows(f"{value:.10g}", unit)
    ]
    text = io.StringIO()
    csv.writer(text).writerows([[title], named + more(unit), *body[:: -1 if newest_first else 1]])
    (path := folder / "load.csv").write_text(text.getvalue())
    stamps = StampedAt.END if stamp == "end, by the flag" else None
    return path, Hints(file_timezone=flag, stamps=stamps, where=where and [where])


def assert_read_back(folder, change, minutes, seed, zone, *form):
    times = three_days(ZONES[zone][0], change, minutes)
    kw = np.random.default_rng(seed).permutation(len(times)) + 10.0
    path, hints = written(folder, times, kw, zone, *form)
    load = read_load(path, SITE, hints, None)
    assert (load.start, load.power_kw.edges_s[1]) == (times[0], 60 * minutes), (zone, form)
    assert load.power_kw.values[:, 0] == pytest.approx(kw), (zone, form)


@pytest.mark.parametrize("stamp", STAMPS)
def test_every_zone_and_stamp_reads_back_over_a_clock_change(tmp_path, stamp):
    forms = list(product(UNITS, LAYOUTS))
    for i, zone in enumerate(ZONES, list(STAMPS).index(stamp)):
        change = i % 2
        assert_read_back(
            tmp_path, change, (60, 30, 15)[i % 3], i, zone, stamp, *forms[i % len(forms)]
        )


@settings(max_examples=20)
@given(
    st.sampled_from([0, 1]),
    st.sampled_from([15, 30, 60]),
    st.integers(0, 999),
    *(st.sampled_from(list(options)) for options in (ZONES, STAMPS, UNITS, LAYOUTS)),
    st.booleans(),
)
def test_any_combination_reads_back(
    tmp_path, change, minutes, seed, zone, stamp, unit, layout, newest_first
):
    assert_read_back(tmp_path, change, minutes, seed, zone, stamp, unit, layout, newest_first)


@pytest.mark.parametrize("change", [0, 1])
@pytest.mark.parametrize("heading", ["{}", "HE {}", "H{}"])
def test_a_row_for_each_day_counts_the_hours_of_a_short_or_long_one(change, heading):
    times = three_days(SITE, change, 60)
    days = groupby(enumerate(times.tz_convert(SITE)), lambda pair: pair[1].date())
    rows = [",".join([str(day), *(str(i) for i, _ in own)]) for day, own in days]
    text = "\n".join([",".join(["Date", *map(heading.format, range(1, 26))]), *rows])
    values = read_table(Download("", text.encode()), SITE, Hints()).values
    assert values.index.equals(times.as_unit("us")) and values["value"].tolist() == [
        *range(len(times))
    ]


def table(heading, times, **hints):
    rows = (f"{time},{i}" for i, time in enumerate(times))
    text = "\n".join([f"{heading},price", *rows])
    return read_table(Download("t", text.encode()), SITE, Hints(**hints))


def test_a_winter_name_is_one_offset_all_year_where_the_file_has_the_skipped_hour():
    times = pd.date_range("2025-03-30", periods=48, freq="h")
    found = table("Time (CET)", times)
    assert found.values.index.equals((times - pd.Timedelta("1h")).tz_localize(UTC))
    assert found.notes == ["times are in UTC+1, as the file says"]


def test_the_flag_overrules_an_abbreviation_but_not_utc():
    times = ["2025-07-01 12:00", "2025-07-01 13:00"]
    first = [
        table(h, times, file_timezone="UTC+3").values.index[0].hour for h in ("t (EST)", "tUTC")
    ]
    assert first == [9, 12]
    assert table("t (EST)", times).values.index[0].hour == 17
    assert table("Date et heure", times).values.index[0].hour == 18
    with pytest.raises(InputError, match='unknown time zone "Mars"'):
        table("t", times, file_timezone="Mars")


def test_times_that_look_like_ends_are_not_taken_for_starts_in_silence():
    times = pd.date_range("2025-07-01 00:15", periods=96, freq="15min")
    assert "give --stamps end, or --stamps start" in table("Time", times).notes[0]
    assert table("Time", times, stamps=StampedAt.START).notes == []


def test_ends_keep_their_own_lengths_over_a_gap_and_a_change_of_step():
    ends = ["01:00", "02:00", "03:00", "03:15", "03:30", "06:15", "06:30"]
    found = table("Interval end (UTC)", [f"2025-07-01 {end}" for end in ends])
    starts = ["00:00", "01:00", "02:00", "03:00", "03:15", "06:00", "06:15"]
    assert found.values.index.strftime("%H:%M").tolist() == starts
