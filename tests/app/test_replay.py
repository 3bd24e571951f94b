"""Replay of recorded operation, on synthetic records of a plant whose truth is known."""

import json
import signal
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest

from in_process import mpcd
from mpcd.simulation.build import with_mismatch
from mpcd.site.load import load_site
from mpcd.studies.baseline import under_level_control
from mpcd.studies.history.telemetry import load_telemetry
from mpcd.studies.replay.recorded import recorded_history
from mpcd_adapters.tables.hints import Hints
from mpcd_models.profile import Profile
from networks import write_town
from servers import MPCD, eventually, process
from sites import MONDAY, SITE, daily_demand, site, write_demand, write_site

START = MONDAY + timedelta(days=7)
COARSE = "[control]", '[control]\nsample = "5 min"\niterations = 1'


pytestmark = pytest.mark.usefixtures("plans_in_process")


def record(folder, problem, every_s, metered=True):
    """The plant under its local control. Returns that outcome, the file and its mapping."""
    done, plant = under_level_control(problem), problem.plant
    run, seconds = done.trajectory, np.arange(0, problem.duration_s + 1, every_s)
    stations = [s.name for s in plant.stations] * metered
    columns = {
        f"V {name}": v for name, v in zip(plant.tank_names, run.volume_at(seconds).T, strict=True)
    }
    columns |= {
        f"S {k}": s for k, s in zip(plant.links, done.schedule.settings.at(seconds).T, strict=True)
    }
    flows = Profile(run.edges_s, run.flow_m3h).at(seconds).T
    columns |= {f"F {name}": flow for name, flow in zip(stations, flows, strict=False)}
    times = pd.Index(problem.start + pd.to_timedelta(seconds, "s"), name="time")
    pd.DataFrame(columns, times).to_csv(folder / "scada.csv")
    lines = [f'tanks.{k} = {{ column = "V {k}", unit = "m3" }}' for k in plant.tank_names]
    lines += [f'flows.{k} = {{ column = "F {k}", unit = "m3/h" }}' for k in stations]
    lines += [f'{"valves" if k in plant.valves else "pumps"}.{k} = "S {k}"' for k in plant.links]
    return done, folder / "scada.csv", "\n".join(["\n[telemetry]", *lines])


def tabled(folder, every_s, pumps=1.0, metered=True, demand_m3h=None, days_before=1):
    """Records of the day from START, and of so many days before it."""
    hours = 24 * (days_before + 1)
    demand_m3h = daily_demand(hours) if demand_m3h is None else demand_m3h
    demand = Profile(np.arange(hours + 1) * 3600, demand_m3h[:, None])
    posed = site(folder).problem(START - timedelta(days_before), hours * 3600, demand)
    done, file, mapping = record(folder, with_mismatch(posed, 1, pumps), every_s, metered)
    return done, file, write_site(folder, COARSE, text=SITE + mapping)


def last_days_kwh(done):
    run = done.trajectory
    return (
        24 * Profile(run.edges_s, run.power_kw).mean_over(run.edges_s[-1] - np.r_[86400, 0]).sum()
    )


def derived(path, file, start=START, hours=24):
    loaded = load_site(path)
    return recorded_history(loaded, load_telemetry(loaded, str(file), Hints()), start, hours * 3600)


@pytest.mark.parametrize(("every_s", "days", "within_m3h"), [(60, 0, 1.5), (3600, 7, 12)])
def test_demand_and_energy_come_back_from_the_samples(tmp_path, every_s, days, within_m3h):
    """Between hourly samples a switch put halfway could be out by 60 m3."""
    done, file, path = tabled(tmp_path, every_s, days_before=days)
    recorded = derived(path, file)
    demand_m3h = recorded.demand.profile(START, 86400).values[:, 0]
    assert demand_m3h == pytest.approx(daily_demand(24), abs=within_m3h)
    run = recorded.stretches[0].run
    assert run.hours @ run.power_kw.sum(axis=1) == pytest.approx(last_days_kwh(done), rel=0.01)


def test_a_model_that_fits_follows_its_own_records(tmp_path):
    mpcd("init", write_town(tmp_path), "--out", path := tmp_path / "site.toml")
    plain = load_site(path)
    start, span_s = plain.model_start, 2 * 86400
    truth = with_mismatch(plain.problem(start, span_s, plain.model_demand(start, span_s)), 1.2, 1)
    _, file, mapping = record(tmp_path, truth, 120)
    path.write_text(path.read_text() + mapping)
    recorded = derived(path, file, start, 48)
    found_m3h = recorded.demand.profile(start, span_s).values
    assert found_m3h.sum(axis=0) == pytest.approx(truth.step_demand_m3.sum(axis=0), rel=0.01)
    band_m3 = plain.plant.max_m3 - plain.plant.min_m3
    (stretch,) = recorded.stretches
    assert (np.abs(stretch.modelled_m3 - stretch.run.volume_m3) < 0.03 * band_m3).all()


def test_worn_pumps_show_as_model_error_and_not_as_a_saving(tmp_path):
    _, file, path = tabled(tmp_path, 600, pumps=0.85, days_before=7)
    outputs = "--report", tmp_path / "r.html", "--csv", tmp_path / "steps.csv"
    done = mpcd("replay", path, "--telemetry", file, "--start=2026-01-12", "--json", *outputs)
    result = json.loads(done.stdout)
    recorded, error = result["recorded"], result["model_error"]
    assert (done.returncode, result["saving_against"]) == (0, "recorded")
    assert error["flow_ratio"]["works"] == pytest.approx(1 / 0.85, rel=0.02)
    assert "Treat the saving as rough" in error["summary"]
    # The model pumps more than the worn pumps did, and the records are credited with that water.
    level, ours = result["baseline"], recorded["tanks"]["tower"]
    per_m3 = level["refill_cost"] / (ours["start_m3"] - level["tanks"]["tower"]["end_m3"])
    risen_m3 = ours["end_m3"] - ours["start_m3"]
    credited_m3 = -recorded["refill_cost"] / per_m3 - risen_m3
    assert credited_m3 == pytest.approx((2400 + risen_m3) * (1 / 0.85 - 1), rel=0.05)
    # Wear of 15% is no saving. What is left comes of the credit for a fuller tank at the end.
    assert -3 < result["perfect_foresight"]["saving_percent"] < 0.5
    steps = pd.read_csv(tmp_path / "steps.csv")
    for who, figures in (("mpcd", result), ("recorded", recorded)):
        assert steps[f"{who} energy cost"].sum() == pytest.approx(figures["cost"], abs=0.01)
    assert "How far to trust it" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("until", "kwh"), [("12 23", pytest.approx(24 * 40)), ("12 06", None)])
def test_a_power_meter_that_falls_silent_is_no_error_of_the_model(tmp_path, until, kwh):
    _, file, path = tabled(tmp_path, 3600)
    rows = pd.read_csv(file, index_col="time")
    rows["works [kW]"] = np.where(rows.index < f"2026-01-{until}", "40", "Bad")
    rows.to_csv(file)
    assert derived(path, file).stretches[0].metered_kwh == kwh


def test_records_that_do_not_cover_the_replay_are_refused(tmp_path):
    _, file, path = tabled(tmp_path, 3600, metered=False)
    done = mpcd("replay", path, "--telemetry", file, "--start=2026-01-12", "--hours=48")
    assert (done.returncode, "to 2026-01-13T00:00; change --start" in done.stderr) == (2, True)


def test_a_gap_in_the_records_is_filled_from_before_it_and_reported(tmp_path):
    _, file, path = tabled(tmp_path, 300)
    rows = file.read_text().splitlines()
    lost = tuple(f"2026-01-12 {hour}" for hour in (13, 14, 15))
    file.write_text("\n".join(row for row in rows if not row.startswith(lost)))
    recorded = derived(path, file)
    assert "For 4 h of gaps" in recorded.notes[-1]
    assert recorded.demand.profile(START, 86400).values[:, 0] == pytest.approx(
        daily_demand(24), abs=6
    )


def spoilt(file, *changes):
    """Each change is a column, two times in January 2026, and a value or a function."""
    rows = pd.read_csv(file, index_col="time")
    for column, first, last, value in changes:
        span = (rows.index >= f"2026-01-{first}") & (rows.index < f"2026-01-{last}")
        rows.loc[span, column] = value(rows.loc[span, column]) if callable(value) else value
    rows.dropna(how="all").to_csv(file)


def test_bad_readings_in_the_records_are_repaired_and_named(tmp_path):
    done, file, path = tabled(tmp_path, 120, days_before=7)
    spoilt(
        file,
        ("V tower", "07 03:00", "07 03:04", 0.0),
        ("V tower", "12 02:10", "12 02:14", 0.0),
        ("V tower", "12 04:10", "12 04:12", lambda m3: m3 + 400),
        ("V tower", "12 13:00", "12 17:00", lambda m3: m3.iloc[0]),
        ("S P1", "12 00:00", "12 12:00", 0.0),
    )
    history = derived(path, file)
    demand_m3h = history.demand.profile(START, 86400).values[:, 0]
    assert demand_m3h == pytest.approx(daily_demand(24), abs=5)
    said = " ".join(history.notes)
    for words in (
        "The level of tower dropped to zero once, for 4 min on 2026-01-12 at 02:10;",
        "The level of tower spiked once",
        "The level of tower was stuck once",
        "The status of P1 disagreed with the flow",
    ):
        assert words in said
    assert (START + timedelta(hours=14), "tower") in history.demand.suspect
    run = history.stretches[0].run
    assert run.hours @ run.power_kw.sum(axis=1) == pytest.approx(last_days_kwh(done), rel=0.01)


def test_the_leap_that_ends_a_stuck_level_is_no_demand(tmp_path):
    _, file, path = tabled(tmp_path, 120, days_before=7)
    spoilt(file, ("V tower", "12 05:00", "12 08:00", lambda m3: m3.iloc[0]))
    history = derived(path, file)
    assert "The level of tower was stuck once" in " ".join(history.notes)
    demand_m3h = history.demand.profile(START, 86400).values[:, 0]
    assert demand_m3h == pytest.approx(daily_demand(24), abs=10)


def test_records_with_long_gaps_are_replayed_in_stretches(tmp_path):
    _, file, path = tabled(tmp_path, 300, days_before=7)
    path.write_text(path.read_text().replace("[control]", '[control]\nsupply_for = "0 h"'))
    gaps = ("06 06:00", "09 00:00"), ("09 10:00", "11 12:00")
    spoilt(file, *((slice(None), first, last, np.nan) for first, last in gaps))
    outputs = "--report", tmp_path / "r.html", "--csv", tmp_path / "steps.csv"
    flags = "--telemetry", file, "--method=level", "--json"
    done = mpcd("replay", path, *flags, *outputs)
    result = json.loads(done.stdout)
    assert [(s["start"][8:13], s["hours"]) for s in result["stretches"]] == [
        ("05T00", 29),
        ("11T12", 36),
    ]
    assert [(gap["start"][8:13], gap["end"][8:13]) for gap in result["left_out"]] == [
        ("06T05", "11T12")
    ]
    assert (done.returncode, result["hours"], result["cycles"]) == (0, 65, 65)
    assert result["saving"] == pytest.approx(
        sum(s["saving"] for s in result["stretches"]), abs=0.02
    )
    steps = pd.read_csv(tmp_path / "steps.csv")
    assert (len(steps), steps["recorded energy cost"].sum()) == (
        65,
        pytest.approx(result["recorded"]["cost"], abs=0.01),
    )
    assert (
        "2026-01-06 05:00 to 2026-01-11 12:00: gaps in the records"
        in (tmp_path / "r.html").read_text()
    )


@pytest.mark.parametrize("source", ["--demand", "--telemetry"])
def test_history_after_an_hour_changes_no_decision_before_it(tmp_path, source):
    def decisions(demand_m3h):
        _, file, path = tabled(tmp_path, 3600, demand_m3h=demand_m3h, days_before=7)
        file = file if source == "--telemetry" else write_demand(tmp_path, demand_m3h)
        flags = "--start=2026-01-12", "--hours=16", "--method=dp", "--events", tmp_path / "e.csv"
        assert mpcd("replay", path, source, file, *flags).returncode == 0
        return pd.read_csv(tmp_path / "e.csv")

    demand_m3h = daily_demand(8 * 24) * np.random.default_rng(1).normal(1, 0.05, 8 * 24)
    usual = decisions(demand_m3h)
    demand_m3h[7 * 24 + 8 :] *= 1.5
    thirsty = decisions(demand_m3h)
    assert not usual.equals(thirsty)
    assert usual.query("seconds <= 8 * 3600").equals(thirsty.query("seconds <= 8 * 3600"))


def test_an_interrupted_replay_resumes_and_ends_the_same(tmp_path, monkeypatch, influxd):
    monkeypatch.undo()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    cache = tmp_path / "cache/mpcd"
    for name in ("live", "trial"):
        influxd.query(f"CREATE DATABASE {name}")
    text = f'{SITE}[influxdb]\nurl = "{influxd.url}"\ndatabase = "live"'
    path = write_site(tmp_path, COARSE, text=text)
    command = "replay", path, "--demand", write_demand(tmp_path, daily_demand(12)), "--json"
    with monkeypatch.context() as patched:
        patched.setattr("mpcd.studies.replay.run.SavedPlans", lambda *_: None)
        unbroken = mpcd(*command)
    # A test run in the background would pass on that Ctrl-C is to be ignored.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with process([MPCD, *command], tmp_path / "log", preexec_fn=heed) as first:
        eventually(lambda: any(len(file.read_text().splitlines()) > 2 for file in cache.iterdir()))
        first.send_signal(signal.SIGINT)
        assert first.wait() == 130
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert "another database" in mpcd(*command, "--influxdb=live").stderr
    resumed = mpcd(*command, "--influxdb=trial")
    assert "Resuming" in resumed.stderr
    assert json.loads(resumed.stdout) == json.loads(unbroken.stdout)
    assert not any(cache.iterdir())
    assert influxd.query("SHOW MEASUREMENTS", "live") == []
    assert {point["site"] for point in influxd.query("SELECT * FROM cycle", "trial")} == {
        "Test (replay)"
    }


def test_a_sweep_gives_the_same_on_local_cores_and_on_dask(tmp_path):
    demand = write_demand(tmp_path, [100] * 3, MONDAY + timedelta(hours=19))
    files = write_site(tmp_path, COARSE), "--demand", demand
    vary = "--vary", "tariffs.grid.price=0.05,0.3", "--vary", "control.method=dp"

    def cases(*flags):
        return json.loads(mpcd("sweep", *files, *vary, "--json", *flags).stdout)["cases"]

    local = cases("--csv", tmp_path / "c.csv", "--jobs=1")
    assert [tuple(case["settings"].values()) for case in local] == [(0.05, "dp"), (0.3, "dp")]
    assert local[0]["cost"] != local[1]["cost"]
    assert pd.read_csv(tmp_path / "c.csv")["cost"].tolist() == [case["cost"] for case in local]

    from distributed import LocalCluster  # slow to import

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    ) as cluster:
        assert cases("--dask", cluster.scheduler_address) == local


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("tanks.tower.margn=1 m3", 'did you mean "margin"'),
        ("control.horizon", "cannot read"),
        ("#version=1", "is no key"),
        ("version.x=1", "version"),
        (f"control.max_starts={','.join(map(str, range(300)))}", "the limit is 256"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_runs(tmp_path, vary, cause):
    done = mpcd("sweep", write_site(tmp_path), "--vary", vary, "--demand=none.csv")
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_a_saving_that_rests_on_the_water_left_in_store_is_called_rough(tmp_path):
    path, demand = write_site(tmp_path, COARSE), write_demand(tmp_path, daily_demand(168))
    for hours, rough in ((3, True), (168, False)):
        flags = "--demand", demand, "--hours", hours, "--method", "faa", "--json"
        note = json.loads(mpcd("replay" if rough else "plan", path, *flags).stdout)["note"]
        assert ("the saving is rough" in note) == rough


@pytest.mark.parametrize(("last_m3h", "hand_backs"), [(100, 0), (900, 1)])
def test_a_replay_says_when_the_plc_had_to_take_over(tmp_path, last_m3h, hand_backs):
    demand = write_demand(tmp_path, [100, last_m3h, last_m3h, last_m3h])
    done = mpcd("replay", write_site(tmp_path), "--demand", demand, "--method=dp", "--json")
    result = json.loads(done.stdout)
    assert result["hand_backs"] == hand_backs
    said = "to the PLC once, on 2026-01-05 at 01:", "tower would fall below its minimum"
    assert [words in result["note"] for words in said] == [bool(hand_backs)] * 2


@pytest.mark.parametrize(("dearer", "shown"), [(0, True), (50, False)])
def test_foresight_that_fails_on_a_model_is_no_yardstick(tmp_path, monkeypatch, dearer, shown):
    monkeypatch.setattr("mpcd.report.comparison.Comparison.saving_on", lambda *_: (dearer, dearer))
    flags = "--hours=1", "--method=level", "--iterations=1", "--json"
    result = json.loads(mpcd("replay", write_town(tmp_path), *flags).stdout)
    assert ("perfect_foresight" in result) == shown
    assert ("foresight is left out" in result["note"]) != shown
