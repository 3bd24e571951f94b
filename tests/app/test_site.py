from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.site.load import load_site
from mpcd.site.starter import EXAMPLE
from mpcd_models.errors import InputError
from mpcd_models.profile import Profile
from sites import SITE, TAGS, site, write_site

PERIODS = '[{ hours = "22:00-06:00", price = 0.1 }]'
NO_DEMAND = Profile(np.array([0, 1]), np.zeros((1, 1)))


def test_the_example_has_every_kind_of_tank_and_station():
    example = load_site(EXAMPLE)
    valley, hilltop = example.plant.tanks
    assert valley.max_m3 == pytest.approx(np.pi * 14**2 * 6)
    assert (hilltop.min_m3, hilltop.max_m3) == pytest.approx((300, 1452))
    assert example.file.tanks["hilltop"].margin_m3 == pytest.approx(48)
    assert [len(station.groups) for station in example.plant.stations] == [1, 2]
    assert example.plant.into_zones.tolist() == [[1, 0], [-1, 1]]
    assert example.control.mode == "advisory"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "version: this mpcd reads version 1"),
        ("version = 1", "version = ", r"not valid TOML: .*line 2"),
        (
            "min_volume",
            "min_volum",
            'tanks.tower.min_volum: unknown key; did you mean "min_volume"',
        ),
        ('min_volume = "200 m3"', "", "tanks.tower.min_volume: missing"),
        ('"200 m3"', "200", 'min_volume: 200 is not a number with a unit; .* "200 m3"'),
        ('"200 m3"', '"200 kW"', 'min_volume: "kW" is not a unit of volume; use one of m3'),
        ('"200 m3"', '"2000 m3"', "max_volume: must be above min_volume"),
        ('diameter = "20 m"', "", "opcua.tanks.tower.unit: is a level; add diameter"),
        ('diameter = "20 m"', 'initial_level = "2 m"', "initial_level: a level needs"),
        ('diameter = "20 m"', 'margin = "900 m3"', "margin: must be .* less than half"),
        ('"UTC"', '"Rome"', 'site.timezone: unknown time zone "Rome"; did you mean "Europe/Rome"'),
        ('"UTC"', '"../etc"', "site.timezone: unknown time zone"),
        ('currency = "EUR"', 'holidays = "Atlantis"', "site.holidays: .* ISO country code"),
        ('"24 h"', '"200 h"', "control.horizon: must be"),
        ('horizon = "24 h"', 'step = "20 min"', "control.step: must be"),
        ('horizon = "24 h"', 'mode = "auto"', "control.mode: must be 'advisory' or 'control'"),
        ('to = "tower"', 'to = "towr"', 'works.to: no tank is called "towr"; did you mean "tower"'),
        ('to = "tower"', 'to = "tower"\nfrom = "sea"', "works.from: no tank or source"),
        ('"150 m3/h"', '"0 m3/h"', r"works.states\[2\].flow: must be greater than 0"),
        ('["P2"]', '["P1"]', r"works.states\[2\].pumps: listed twice"),
        ("price = 0.3", "price = nan", "tariffs.grid.price: must be"),
        ("22:00-06:00", "22-6", r"periods\[1\].hours: cannot read"),
        ("hours =", 'days = "Mon-Fry", hours =', 'days: cannot read "Fry"'),
        ("hours =", 'days = "Hol", hours =', "prices holidays; name them in site.holidays"),
        ("hours =", 'season = "Feb 30-Mar", hours =', 'season: "Feb 30" is not a date'),
        ("nsu=urn:test:plc;s=Level", "Level", "tanks.tower.node: .* not an OPC UA node id"),
        ('unit = "cm"', 'unit = "kW"', 'tower.unit: "kW" is not a unit of length or volume'),
        ('unit = "cm"', 'unit = "%"', "tower.range: missing; say what 0% and 100% stand for"),
        ("P2.Run", "P1.Run", "pumps.P2.command: .* is also pumps.P1.command"),
        ("P2 = {", "P3 = {", 'opcua.pumps.P3: no pump is called "P3"'),
        ("//127.0.0.1", "//me:hunter2@127.0.0.1", "opcua.endpoint: .* no login"),
        (
            "[opcua]",
            '[influxdb]\nurl = "http://h"\nbucket = "b"\ntoken = "hunter2"\n[opcua]',
            "token",
        ),
    ],
)
def test_a_fault_gets_one_line_with_file_key_and_mend(tmp_path, old, new, words):
    with pytest.raises(InputError, match=f"site.toml: .*{words}") as refusal:
        site(tmp_path, (old, new), text=SITE + TAGS)
    assert "\n" not in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_control_needs_the_heartbeat(tmp_path):
    edits = ("[control]", '[control]\nmode = "control"'), ("heartbeat =", "#")
    with pytest.raises(InputError, match=r"opcua\.heartbeat: missing"):
        site(tmp_path, *edits, text=SITE + TAGS)


@given(
    st.integers(0, 1000),
    st.sampled_from(
        ['""', "-1", "[]", "{}", "true", '"x"', "[[1]]", "2026-01-01", '"-5 m"', "1e400"]
    ),
)
def test_no_value_causes_a_traceback(tmp_path, line, value):
    lines = EXAMPLE.read_text().splitlines()
    keyed = [i for i, text in enumerate(lines) if text[:1].isalpha() and not text.endswith("[")]
    i = keyed[line % len(keyed)]
    key = lines[i].split(" = ")[0]
    lines[i] = f"{key} = {value}"
    try:
        loaded = load_site(write_site(tmp_path, text="\n".join(lines)))
    except InputError as refusal:
        assert str(refusal).startswith(f"{tmp_path}/site.toml: ")
    else:
        assert len(loaded.plant.pumps) == 4


@pytest.mark.parametrize(
    ("local", "price"),
    [
        ("2026-07-06T12:29", 0.3),
        ("2026-07-06T12:30", 1),
        ("2026-07-05T12:30", 1),
        ("2026-07-04T12:30", 0.3),
        ("2026-10-05T12:30", 0.3),
        ("2026-06-02T12:30", 2),
        ("2026-07-07T12:30", 2),
        ("2026-11-14T23:00", 0.3),
        ("2026-11-15T23:00", 3),
        ("2027-03-31T05:59", 3),
        ("2027-03-31T06:00", 0.3),
    ],
)
def test_prices_by_weekday_season_and_holiday(tmp_path, local, price):
    periods = """[
      { days = "Sun-Thu", hours = "12:30-18:00", season = "Jun-Sep", price = 1 },
      { days = "Hol", price = 2 },
      { hours = "22:00-06:00", season = "Nov 15-Mar 31", price = 3 },
    ]"""
    rome = '"Europe/Rome"\nholidays = "IT"\nextra_holidays = [2026-07-07]'
    start = datetime.fromisoformat(local).replace(tzinfo=ZoneInfo("Europe/Rome"))
    posed = site(tmp_path, (PERIODS, periods), ('"UTC"', rome)).problem(start, 60, NO_DEMAND)
    assert posed.prices.values.tolist() == [[price]]


def test_steps_follow_the_local_clock(tmp_path):
    india = site(tmp_path, ('"UTC"', '"Asia/Kolkata"'))
    posed = india.problem(datetime.fromisoformat("2026-01-05T10:10Z"), 7200, NO_DEMAND)
    assert posed.edges_s.tolist() == [0, 1200, 4800, 7200]
