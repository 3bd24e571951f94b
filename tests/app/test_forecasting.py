import json
from concurrent.futures import Future
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from mpcd.cli import app
from mpcd.control.demand.forecaster import Forecaster
from mpcd.control.demand.table import DemandTable
from mpcd.control.problem import build_problem
from mpcd.control.reserves import exposed_steps
from mpcd.site.series import WEATHER
from mpcd.site.starter import EXAMPLE
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.forecast import learned
from mpcd_models.planners import milp
from mpcd_models.problem import Effort
from sites import MONDAY, daily_demand, site

HOUR = timedelta(hours=1)
PAST = 5 * 168
REFIT = MONDAY + 84 * HOUR
"""Thursday noon in UTC."""


@pytest.fixture(autouse=True)
def _few_trees(monkeypatch):
    monkeypatch.setattr(learned, "TREES", 10)
    monkeypatch.setattr(learned, "ORIGINS", 150)


def run(folder, history, *flags, hours=24):
    history.to_csv(folder / "in.csv")
    words = [folder / "in.csv", "--hours", hours, "--timezone", "Europe/Rome", "--json"]
    words = ["forecast", *map(str, [*words, "--out", folder / "out.csv", *flags])]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    return json.loads(done.stdout), pd.read_csv(folder / "out.csv", index_col=0)


def table(days, freq, end="2026-10-25"):
    end = pd.Timestamp(end, tz="Europe/Rome")
    times = pd.date_range(end - pd.DateOffset(days=days), end, freq=freq, inclusive="left")
    return pd.DataFrame({"north": 10.0 + times.hour, "south (L/s)": 3.0}, times.rename("time"))


@pytest.mark.parametrize(
    ("days", "freq", "rows", "basis"),
    [
        (30, "h", 48, "learned"),
        (30, "5min", 576, "learned"),
        (30, "D", 2, "learned"),
        (10, "15min", 192, "weeks"),
        (2, "30min", 96, "days"),
    ],
)
def test_the_command_carries_each_series_on_at_its_spacing(tmp_path, days, freq, rows, basis):
    result, made = run(tmp_path, table(days, freq), "--quantiles", tmp_path / "q.csv", hours=48)
    times = pd.date_range("2026-10-25", periods=rows, freq=freq, tz="Europe/Rome")
    assert made.index.tolist() == [time.isoformat() for time in times]
    assert made.columns.tolist() == ["north", "south (L/s)"]
    assert made.to_numpy() == pytest.approx(np.c_[10 + times.hour, [3] * rows], abs=0.01)
    assert set(result["basis"].values()) == {basis}
    quantiles = pd.read_csv(tmp_path / "q.csv", index_col=0).filter(like="north")
    assert (quantiles.shape, (np.diff(quantiles) >= 0).all()) == ((rows, 5), True)


def test_ndf_counts_168_hours_through_a_clock_change(tmp_path):
    history = table(35, "h", end="2026-11-02")
    history["north"] = np.random.default_rng(1).uniform(size=len(history))
    made = run(tmp_path, history, "--method", "ndf", hours=168)[1]
    weeks = history["north"].to_numpy()[-4 * 168 :].reshape(4, 168)
    assert made["north"].to_numpy() == pytest.approx(weeks.mean(axis=0))


def test_weather_that_ends_early_is_mentioned(tmp_path):
    table(30, "D").to_csv(tmp_path / "w.csv")
    result, made = run(tmp_path, table(30, "h"), "--weather", tmp_path / "w.csv", hours=72)
    assert "ends at 2026-10-24" in result["notes"][-1]
    assert made.notna().all(axis=None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--hours", "0"], "--hours must be"),
        (["--timezone", "Rome"], "Europe/Rome"),
        (["--holidays", "Narnia"], "ISO country code"),
        (["--out", "in.csv"], "would be overwritten"),
        (["--weather", "none.csv"], "none.csv"),
    ],
)
def test_bad_flags_are_refused(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run(tmp_path, table(2, "h"), *flags)


def demand_records(first, values):
    return [
        Record(first + i * HOUR, "demand", "tower", {"demand_m3h": value})
        for i, value in enumerate(values.tolist())
    ]


def journal_until(now, hours=PAST):
    journal, noise = Journal(), np.random.default_rng(0).normal(0, 5, hours)
    journal.add(demand_records(now - hours * HOUR, daily_demand(hours) + noise))
    return journal


def posed(here, journal, now, forecaster=None, published=None):
    made = build_problem(here, journal, now, 86400, forecaster=forecaster, published=published)
    return made.forecasts[0].basis, made.forecasts[0].demand_m3h.tolist(), *made.problem.margin_m3


def test_a_restart_forecasts_as_an_unbroken_run_does(tmp_path):
    here, start = site(tmp_path), REFIT - 3 * HOUR
    journal = journal_until(start)
    kept = Forecaster(here, journal)
    for now in (start + i * HOUR for i in range(6)):
        assert posed(here, journal, now, kept) == posed(here, journal, now)
        journal.add(build_problem(here, journal, now, 86400, forecaster=kept).records)
        journal.add(demand_records(now, np.array([150.0])))
    assert posed(here, journal, now, kept)[0] == "learned"
    assert posed(here.with_control(forecast="ndf"), journal, now)[0] == "weeks"


class Later:
    """An executor that works only when told to."""

    def __init__(self):
        self.jobs = []

    def submit(self, job):
        self.jobs.append((job, Future()))
        return self.jobs[-1][1]

    def work(self):
        while self.jobs:
            job, future = self.jobs.pop(0)
            future.set_result(job())


def test_no_cycle_waits_for_a_fit_or_fails_for_want_of_weather(tmp_path):
    here = site(tmp_path, ("[control]", '[control]\nweather = "none.csv"'))
    journal, later = journal_until(MONDAY), Later()
    forecaster = Forecaster(here, journal, later)
    assert posed(here, journal, MONDAY, forecaster)[0] == "weeks"
    later.work()
    # The old model serves while the next is being fitted.
    assert [posed(here, journal, t, forecaster)[0] for t in (MONDAY, REFIT)] == ["learned"] * 2
    with pytest.raises(InputError, match=r"none\.csv"):
        Forecaster(here, journal)


def test_only_the_daemon_reads_the_weather_to_come(tmp_path):
    here = site(tmp_path, ("[control]", '[control]\nweather = "w.csv"'))
    journal, times = journal_until(MONDAY), pd.date_range(end=REFIT, periods=PAST, freq="h")
    heat, blind, live = np.random.default_rng(1).normal(20, 3, PAST), [], []
    for change in (0, 10):
        weather = pd.DataFrame({"heat": heat + change * (times >= MONDAY)}, times.rename("time"))
        weather.to_csv(tmp_path / "w.csv")
        blind.append(posed(here, journal, MONDAY))
        forecaster = Forecaster(here, journal, later := Later())
        # The daemon's first fit comes before the weather does.
        for told in ({}, here.price_sources.read(WEATHER)):
            posed(here, journal, MONDAY, forecaster, told)
            later.work()
        live.append(posed(here, journal, MONDAY, forecaster, told))
    assert blind[0] == blind[1]
    assert live[0] != live[1]


def test_the_margin_follows_the_error_the_risk_and_the_time_to_answer(tmp_path):
    def margin_m3(error_m3h, *edits, **control):
        here, journal = site(tmp_path, *edits).with_control(**control), Journal()
        records = demand_records(MONDAY - 200 * HOUR, np.full(200, 100.0))
        errors = np.random.default_rng(0).laplace(0, error_m3h, 200)
        fields = {"offsets_s": [0, 3600], "basis": "weeks"}
        journal.add(records)
        journal.add(
            Record(record.time, "forecast", "tower", fields | {"demand_m3h": [100 + error] * 24})
            for record, error in zip(records, errors.tolist(), strict=True)
        )
        return posed(here, journal, MONDAY)[-1]

    assert margin_m3(0) == pytest.approx(0.01 * 1600)
    assert margin_m3(10) == pytest.approx(8 + 10 * np.log(100), rel=0.2)
    assert margin_m3(10, risk=0.0001) == pytest.approx(8 + 10 * np.log(10000), rel=0.2)
    assert margin_m3(10, grid=3 * 3600) == pytest.approx(8 + 30 * np.log(100), rel=0.2)
    assert margin_m3(10, ('"20 m"', '"20 m"\nmargin = "5 m3"')) == 5


def test_an_error_builds_up_while_demand_outruns_the_pumps(tmp_path):
    assert exposed_steps(site(tmp_path), 0, np.array([9, 999, 999, 999, 9, 999])) == 4


@pytest.mark.parametrize("own_margin", ["", 'margin = "0.1 m"'], ids=["automatic", "given"])
def test_a_plan_leaves_level_control_the_water_to_carry_on_with(tmp_path, own_margin):
    """Level control stops the booster while the valley is under a tenth of its band."""
    edit = "[tanks.valley]", f"[tanks.valley]\n{own_margin}"
    here, journal = site(tmp_path, edit, text=EXAMPLE.read_text()), Journal()
    now, plant = MONDAY + 16 * HOUR, here.plant
    DemandTable.synthetic(here, now, 3600, 1).seed(journal, now)
    made = build_problem(here, journal, now, 86400).problem
    low = replace(made, initial_m3=plant.min_m3 + 0.3 * plant.band_m3, effort=Effort(iterations=1))
    valley_m3 = evaluate(low, milp.plan(low, lambda: 60).schedule).trajectory.volume_m3[:, 0]
    assert (valley_m3.min() > plant.min_m3[0] + 0.1 * plant.band_m3[0]) == (not own_margin)
