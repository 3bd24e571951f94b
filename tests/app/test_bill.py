"""Tariff sheets and `mpcd bill`. With eeco installed, the figures given as its own are checked."""

import json
import pickle
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import sheets
from eeco_bills import SPANS, eeco_by_month, eeco_cost, random_load
from in_process import mpcd
from mpcd.cli import app
from mpcd.site.load import load_site
from mpcd_adapters.sheets.eeco import read_eeco
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.profile import Profile
from mpcd_models.windows import Moments
from sheets import HEADINGS, NAMED, URDB
from sites import MONDAY, SITE, hourly, site, write_site

HAS_EECO = find_spec("eeco") is not None
EECO = {
    "NAMED": [39309.19, 38064.1, 59820.18, 39496.03, 17056.93, 9628.99, 59437.76, 32905.94],
    "UNNAMED": [41699.61, 40909.05, 45891.17, 46302.98, 28615.97, 6790.91, 61484.88, 57728.41],
    "TIERED": [54874.1, 53655.17, 55364.33, 55079.97, 21765.32, 10821.64, 55186.01, 41414.35],
}
"""What eeco 0.4.2 gives for each of SPANS, called month by month."""

OWN_PRICES = 'price = 0.3\nperiods = [{ hours = "22:00-06:00", price = 0.1 }]'
FLAT = HEADINGS + "electric,energy,,0,,1,12,0,24,0,6,1,$/kWh\n"
PEAK = HEADINGS + "electric,demand,peak,0,monthly,1,12,0,24,0,6,10,$/kW\n"


@pytest.fixture
def billed(tmp_path):
    """`tariff` is a path, or the contents of a sheet."""

    def run(tariff, load, *flags):
        if isinstance(tariff, str | dict):
            text, tariff = tariff, tmp_path / "sheet"
            tariff.write_text(text if isinstance(text, str) else json.dumps(text))
        load.to_csv(tmp_path / "load.csv")
        arguments = ["bill", tariff, tmp_path / "load.csv", "--json", *flags]
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        return json.loads(done.stdout)

    return run


def steady(kw, start="2026-01-05", end="2026-01-06", step="15min", zone=None):
    times = pd.date_range(start, end, freq=step, inclusive="left", tz=zone, name="time")
    return pd.Series(float(kw), times, name="load")


def spike(kw, time, high_kw, **more):
    load = steady(kw, **more)
    load[time] = high_kw
    return load


def lines(result, month=0):
    return {line["item"]: line["cost"] for line in result["periods"][month]["lines"]}


def eeco_says(tmp_path, load, cost, how=eeco_cost):
    if HAS_EECO:
        assert how(tmp_path / "sheet", load) == pytest.approx(cost, abs=0.005)


@pytest.mark.parametrize("name", EECO)
def test_bills_equal_eeco_to_the_cent(billed, tmp_path, name):
    for span, cost in zip(SPANS, EECO[name], strict=True):
        load = random_load(*span)
        assert billed(getattr(sheets, name), load)["total"] == cost
        eeco_says(tmp_path, load, cost, eeco_by_month)


def test_one_call_of_eeco_is_one_period_whatever_its_dates(billed, tmp_path):
    sheet = PEAK + "electric,customer,,,,,,,,,,50,$/month\n"
    load = spike(100, "2026-02-01 03:00", 140, start="2026-01-31", end="2026-02-02")
    result = billed(sheet, load)
    assert [(p["first_day"], p["total"]) for p in result["periods"]] == [
        ("2026-01-01", 100 * 10 + 50),
        ("2026-02-01", 140 * 10 + 50),
    ]
    assert "part of a billing month" in result["notes"][0]
    assert billed(sheet, load, "--one-period")["total"] == 140 * 10 + 50
    eeco_says(tmp_path, load, 140 * 10 + 50)


def test_a_peak_is_a_quarter_hours_mean_where_eeco_takes_the_highest_row(billed, tmp_path):
    load = spike(100, "2026-01-05 09:05", 400, step="5min")
    assert billed(PEAK, load)["total"] == (100 + 400 + 100) / 3 * 10
    eeco_says(tmp_path, load, 400 * 10)
    assert "may have been higher" in billed(PEAK, steady(100, step="1h"))["notes"][0]


def test_a_peak_outside_the_window_fills_no_tier_as_it_does_in_eeco(billed, tmp_path):
    row = "electric,demand,day,{},monthly,1,12,8,18,0,6,{},$/kW\n"
    load = spike(100, "2026-01-05 03:00", 300)
    assert billed(HEADINGS + row.format(0, 10) + row.format(200, 12), load)["total"] == 100 * 10
    eeco_says(tmp_path, load, 200 * 10)


def test_what_is_left_out_and_what_planners_ignore_is_noted():
    assert read_eeco(sheets.UNNAMED).notes == ("gas rows are left out (2)",)
    first, second = read_eeco(sheets.TIERED).notes
    assert "energy above 90000 kWh" in first and "planners ignore" in first
    assert "base above 300 kW" in second


def ranges(least, most):
    return st.lists(st.integers(least, most), min_size=2, max_size=2).map(sorted)


@given(st.lists(st.tuples(ranges(1, 12), ranges(0, 48), ranges(0, 6)), min_size=1, max_size=4))
def test_the_price_is_the_sum_of_the_rows_that_apply(rows):
    text, expected = HEADINGS, 0
    calendar, seconds = Calendar(MONDAY.tzinfo), np.arange(0, 365 * 86400, 11 * 1800)
    times = calendar.local(MONDAY, seconds)
    half_hour = times.hour * 2 + times.minute // 30
    for i, ((m0, m1), (h0, h1), (d0, d1)) in enumerate(rows):
        text += f"electric,energy,,0,,{m0},{m1},{h0 / 2},{h1 / 2},{d0},{d1},{2**i},$/kWh\n"
        expected += 2**i * (
            times.month.isin(range(m0, m1 + 1))
            & half_hour.isin(range(h0, h1))
            & times.day_of_week.isin(range(d0, d1 + 1))
        )
    assert (read_eeco(text).tariff.prices(Moments(calendar, MONDAY, seconds)) == expected).all()


ELIGIBILITY = {"mindemand": 20, "maxdemand": 500, "demandunits": "hp", "demandtoulabels": ["Day"]}


@pytest.mark.parametrize("document", [URDB, {"items": [URDB]}, URDB | ELIGIBILITY])
def test_a_urdb_rate_worked_line_by_line(billed, document):
    result = billed(document, spike(100, "2026-01-05 13:00", 500), "--power-factor", 0.8)
    assert lines(result) == pytest.approx(
        {
            "energy at 0.062": 1800 * 0.062,
            "energy at 0.202": 700 * 0.202,
            "energy above 1000 kWh": 1500 * -0.01,
            "demand 1": 300 * 10,
            "flat demand 1": 375 * 2,
            "flat demand 1 above 200 kVA": 175 * 1,
            "fixed": 4,
        }
    )
    assert result["total"] == 4167


def test_a_urdb_weekend_has_its_own_schedule_and_daily_charges_share_a_line(billed):
    result = billed(URDB, steady(10, "2026-02-07", "2026-02-09"), "--power-factor", 1)
    assert lines(result) == pytest.approx(
        {"energy at 0.06": 28.8, "energy above 1000 kWh": 0, "flat demand 0": 990, "fixed": 8}
    )


def tiers(*periods):
    return URDB | {"energyratestructure": periods}


@pytest.mark.parametrize(
    ("tariff", "words"),
    [
        (URDB | {"mincharge": 30, "minchargeunits": "$/kW"}, "minchargeunits"),
        (URDB | {"lookbackPercent": 80}, "lookbackpercent: .*less than or equal to 1"),
        (
            URDB | {"coincidentratestructure": [[{"rate": 3}]] * 2},
            "coincidentrateschedule: missing",
        ),
        (URDB | {"energyRateStrux": [{"rate": 1}]}, "energyratestrux: .*bulk download"),
        (URDB | {"standbycharge": 1}, r"unknown charges \(standbycharge"),
        (URDB | {"flatdemandunit": "hp"}, 'demand in "hp"'),
        (URDB | {"demandwindow": 45}, "demandwindow: 45 min"),
        (URDB | {"flatdemandmonths": [2] * 12}, "flatdemandmonths: names period 2"),
        (URDB | {"energyweekendschedule": None}, "energyweekendschedule: missing"),
        (tiers([{"rate": "x"}]), r"energyratestructure\[0\]\[0\]\[rate\]"),
        (tiers([{"max": 9, "unit": "kWh/kW"}, {}], [{}]), 'tiers in "kWh/kW"'),
        (tiers([{"max": 9}, {"rate": 1}], [{}]), "step in price changes with the hour"),
        (tiers([{}, {}], [{}]), "needs a max"),
        (URDB, "give the --power-factor"),
        ({"items": [URDB, URDB]}, "holds 2 rates"),
        ({"items": []}, "holds 0 rates"),
        ({"name": "A summary"}, "detail=full"),
        ("{", "not valid JSON"),
        ("time,kW\n", 'no column "utility"'),
        (FLAT.replace("energy", "ratchet"), 'line 2: type "ratchet" is not supported'),
        (PEAK.replace("monthly", "annual"), 'assessed "annual" is not supported'),
        (PEAK.replace("$/kW", "$/hp"), r'units "\$/hp"'),
        (PEAK.replace("units", "effective_end_date"), "effective_end_date is not supported"),
        (PEAK.replace("0,24", "22,6"), "hour_start is after hour_end"),
        (PEAK.replace(",10,", ",ten,"), 'charge is "ten"'),
        (PEAK + "electric,demand,peak,0,monthly,1,12,8,9,0,6,3,$/kW", "two prices in one month"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "urdb",
)
def test_a_sheet_is_refused_by_name(billed, tariff, words):
    with pytest.raises(InputError, match=words):
        billed(tariff, steady(1))


@pytest.mark.parametrize(
    ("heading", "value"),
    [("load", 8), ("P [MW]", 0.008), ("used (kWh)", 2), ("kWh", 2), ("energy_kwh", 2), ("flow", 8)],
)
def test_a_heading_gives_the_unit(billed, heading, value):
    assert billed(FLAT, steady(value).rename(heading))["total"] == 8 * 24


@pytest.mark.parametrize(
    ("load", "words"),
    [
        (steady(1).drop(pd.Timestamp("2026-01-05 09:00")), "09:15 follows 2026-01-05T08:45"),
        (spike(1, "2026-01-05 09:00", np.nan), "no value at 2026-01-05T09:00"),
        (spike(1, "2026-01-05 09:00", -2), "negative at 2026-01-05T09:00"),
        (steady(1).rename("kVA"), "not a unit of power or energy"),
        (steady(1, step="6h"), "steps of 1 s to 1 h"),
        (steady(1, zone="America/Denver"), "name the tariff's --timezone"),
        (steady(1).to_frame().assign(other=2), "--column, choose from load, other"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_load_that_would_give_a_wrong_bill_is_refused(billed, load, words):
    with pytest.raises(InputError, match=words):
        billed(FLAT, load)


def test_a_column_is_chosen_by_name(billed):
    assert billed(FLAT, steady(1).to_frame().assign(other=2), "--column", "other")["total"] == 48


@pytest.mark.parametrize(("day", "hours"), [("2026-03-08", 23), ("2026-11-01", 25)])
def test_the_tariff_follows_the_local_clock(billed, day, hours):
    zone, end = "America/Denver", str(pd.Timestamp(day) + pd.Timedelta(days=1))
    sheet = FLAT + "electric,energy,,0,,1,12,20,24,6,6,100,$/kWh"
    load = steady(1, day, end, zone=zone)
    for written in (load, load.tz_convert("UTC"), load.tz_localize(None)):
        assert billed(sheet, written, "--timezone", zone)["total"] == hours + 400
    assert billed(sheet, steady(1, day, end))["total"] == 24 + 400


def site_with_sheet(folder, keys="", text=NAMED):
    (folder / "sheet.csv").write_text(text)
    holidays = 'currency = "EUR"', 'currency = "EUR"\nextra_holidays = [2026-01-05]'
    return write_site(folder, (OWN_PRICES, f'file = "sheet.csv"\n{keys}'), holidays)


def test_a_site_adds_to_a_sheet(billed, tmp_path):
    keys = """billing_day = 6
    holidays_as = "Sun"
    adders = [{ name = "levy", price = 0.01, loss_factor = 1.5 }]
    blocks = [{ name = "excess", above = "60 kW", extra = 0.1 }]
    [tariffs.spare]
    price = 1
    [meters.main]
    stations = ["works"]
    tariff = "grid"
    """
    path, load = site_with_sheet(tmp_path, keys), steady(100, end="2026-01-07")
    result = billed(path, load, "--tariff", "grid")
    assert [p["first_day"] for p in result["periods"]] == ["2025-12-06", "2026-01-06"]
    both = {"levy": 36, "excess": 96, "any-time": 940, "customer": 410.255}
    assert lines(result) == pytest.approx(both | {"energy at 0.0688": 165.12}, abs=0.006)
    working_day = {"energy at 0.071": 53.25, "energy at 0.1043": 172.095, "evening": 170}
    assert lines(result, 1) == pytest.approx(both | working_day, abs=0.006)
    with pytest.raises(InputError, match="choose from grid, spare"):
        billed(path, load)


def test_spot_prices_go_on_top_of_a_sheet_in_bills_and_plans(billed, tmp_path):
    keys = 'price = 9\nbilling_day = 6\nspot = { file = "spot.csv", per = "MWh", factor = 2 }'
    path, load = site_with_sheet(tmp_path, keys, FLAT + PEAK.removeprefix(HEADINGS)), steady(100)
    spot = spike(50, "2026-01-05 12:15", -350, end="2026-01-07")
    spot.to_csv(tmp_path / "spot.csv")
    both = {"energy at 1": 2400, "peak": 1000}
    result = billed(path, steady(100, end="2026-01-07"))
    assert lines(result) == both | {"energy at spot prices": 220}
    assert lines(result, 1) == both | {"energy at spot prices": 240}
    assert billed(path, load[::4])["total"] == 3620
    posed = load_site(path).problem(MONDAY, 86400, Profile(np.array([0, 86400]), np.ones((1, 1))))
    assert posed.prices.values[:, 0] == pytest.approx([1.1, 0.3, 1.1])
    assert [peak.price for peak in posed.meters[0].peaks] == [10]
    with pytest.raises(InputError, match="no spot price for 2026-01-07T00:00"):
        billed(path, steady(100, end="2026-01-08"))


def test_check_gives_a_sheets_notes_and_reads_the_weather(tmp_path):
    path = site_with_sheet(tmp_path, text=FLAT + "gas,energy,,0,,1,12,0,24,0,6,1,$/therm\n")
    path.write_text(path.read_text().replace("[control]", '[control]\nweather = "weather.csv"'))

    def checks():
        done = CliRunner().invoke(app, ["check", str(path), "--json"], catch_exceptions=False)
        return done.exit_code, {
            c["subject"]: c["detail"] for c in json.loads(done.stdout)["checks"]
        }

    status, details = checks()
    assert status == 1 and "weather.csv" in details["control.weather"]
    assert "gas" in details["tariffs.grid.file"]
    steady(5).rename("rain").to_csv(tmp_path / "weather.csv")
    status, details = checks()
    assert (status, details["control.weather"]) == (0, "rain, 2026-01-05 00:00 to 2026-01-06 00:00")


@pytest.mark.parametrize(("key", "paid"), [("", 12 * 0.05 + 6 * 0.17), ("export_price = 0", 0)])
def test_export_is_paid_at_the_sell_of_each_urdb_period(tmp_path, key, paid):
    tiers = [[{"rate": 0.1, "sell": 0.05}], [{"rate": 0.2, "sell": 0.17}]]
    rate = {k: v for k, v in sheets.URDB.items() if k.startswith("energy")}
    rate |= {"energyratestructure": tiers, "enddate": 1561874400, "dgrules": "Net Metering"}
    (tmp_path / "rate.json").write_text(json.dumps({"items": [rate]}))
    steady(100).to_csv(tmp_path / "sun.csv")
    text = SITE.partition("price =")[0] + f'file = "rate.json"\n{key}\n[meters.main]\n'
    loaded = site(tmp_path, text=text + 'stations = ["works"]\ngeneration = { file = "sun.csv" }')
    posed = loaded.problem(MONDAY, 18 * 3600, Profile.constant(0))
    assert evaluate(posed, hourly(P1=[0] * 18, P2=[0] * 18)).cost == pytest.approx(-100 * paid)
    assert "end date is 2019-06-30" in dict(loaded.file_notes)["tariffs.grid.file"]


def test_a_site_holds_its_sheet_whatever_becomes_of_the_file(tmp_path):
    kept = pickle.dumps(load_site(site_with_sheet(tmp_path)))
    changed = load_site(site_with_sheet(tmp_path, text=NAMED.replace("17.25", "18")))
    same = load_site(site_with_sheet(tmp_path))
    (tmp_path / "sheet.csv").unlink()
    site = pickle.loads(kept)
    assert site.file.built_tariffs["grid"] == read_eeco(NAMED).tariff
    assert repr(same.file) == repr(site.file) != repr(changed.file)
    with pytest.raises(InputError, match=r"tariffs\.grid\.file: .*cannot be read"):
        load_site(tmp_path / "site.toml")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("price = 0.1", "price: the sheet sets the prices"),
        ('spot = { file = "spot.csv", per = "MWh" }', "price: missing; it stands in"),
        ('fixed = [{ name = "customer", amount = 1 }]', "another line of the bill has it"),
        ('adders = [{ name = "a", price = 1, days = "Hol" }]', 'no prices for "Hol"'),
    ],
)
def test_keys_that_clash_with_a_sheet_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        load_site(site_with_sheet(tmp_path, keys))


def test_the_installed_command_prints_a_table_or_one_line(tmp_path):
    (tmp_path / "sheet.csv").write_text(NAMED.replace("any-time", "[bold]any"))
    random_load(*SPANS[6]).to_csv(tmp_path / "load.csv")
    done = mpcd("bill", "sheet.csv", "load.csv", cwd=tmp_path)
    assert done.stdout.split()[-2:] == ["Total", "59,437.76"] and "[bold]any" in done.stdout
    done = mpcd("bill", "load.csv", "sheet.csv", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def urdb_year(folder, monthly_kw, **keys):
    """By month, the lines of a flat load under 0.10 a kWh and 10 a kW."""
    every_hour = [[0] * 24] * 12
    rate = {"energyratestructure": [[{"rate": 0.1}]], "flatdemandstructure": [[{"rate": 10}]]}
    rate |= {"energyweekdayschedule": every_hour, "energyweekendschedule": every_hour}
    (folder / "rate.json").write_text(json.dumps(rate | {"flatdemandmonths": [0] * 12} | keys))
    times = pd.date_range("2025-01-01", "2026-01-01", freq="h", inclusive="left", name="time")
    pd.Series(np.array(monthly_kw)[times.month - 1], times, name="kW").to_csv(folder / "load.csv")
    done = mpcd("bill", folder / "rate.json", folder / "load.csv", "--json")
    months = json.loads(done.stdout)["periods"]
    return [
        {line["item"]: line["cost"] for line in month["lines"]} for month in months
    ], done.stderr


@pytest.mark.parametrize(
    ("keys", "costs"),
    [
        ({"lookbackpercent": 0.8, "lookbackrange": 2}, [0, 700, 700, 0, 0, 300, 300] + [0] * 5),
        ({"lookbackPercent": 0.8, "lookbackMonths": [0] * 4 + [1] * 8}, [0] * 5 + [300] * 7),
        ({"demandratchetpercentage": [0] * 11 + [0.5]}, [0] * 11 + [400]),
    ],
)
def test_a_ratchet_bills_a_share_of_an_earlier_peak(tmp_path, keys, costs):
    months, notes = urdb_year(tmp_path, [100, 10, 10, 10, 50] + [10] * 7, **keys)
    assert [month.get("demand ratchet", 0) for month in months] == costs
    assert "ratchet counts only the months" in notes


def test_minimum_charges_top_a_month_or_a_year_up(tmp_path):
    kw = [100] + [1] * 11
    months, _ = urdb_year(tmp_path, kw, mincharge=10, minchargeunits="$/day")
    assert [round(sum(month.values()), 2) for month in months[:3]] == [8440, 280, 310]
    months, _ = urdb_year(tmp_path, kw, minmonthlycharge=100, annualmincharge=20_000)
    assert sum(months[1].values()) == pytest.approx(100)
    assert sum(sum(month.values()) for month in months) == pytest.approx(20_000)


def test_coincident_demand_is_billed_and_what_is_not_is_named(tmp_path):
    keys = {"coincidentratestructure": [[{"rate": 2}], [{"rate": 0}]], "demandReactPwrCharge": 0.3}
    keys |= {"coincidentrateschedule": [[0] * 24] + [[1] * 24] * 11}
    months, notes = urdb_year(tmp_path, [50] * 12, energyratestructure=[[{"unit": "kWh"}]], **keys)
    assert [month.get("coincident demand 0") for month in months[:2]] == [100, None]
    assert all(part in notes for part in ("reactive power", "own peak", "no rate for 1 of its 1"))
