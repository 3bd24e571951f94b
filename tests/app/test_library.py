"""`import mpcd`, against the commands."""

import asyncio
import inspect
import json
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import mpcd
from in_process import mpcd as command
from mpcd.cli import app
from mpcd.library.keywords import PlanKeywords, TableKeywords
from mpcd_models.profile import Profile
from mpcd_models.rules.limits import LOWER, Quantity, RateLimit
from mpcd_models.rules.priorities import Priority
from networks import write_town
from sites import MONDAY, SITE, daily_demand, write_demand, write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

TIMES = pd.date_range(MONDAY, periods=48, freq="h")
DEMAND = pd.DataFrame({"tower": daily_demand(48)}, TIMES)


def test_importing_it_loads_nothing_heavy():
    code = "import sys, mpcd; print({'numpy', 'pandas', 'pydantic', 'typer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("name", sorted(set(mpcd.__all__) - {"InputError"}))
def test_every_parameter_is_documented(name):
    function = getattr(mpcd, name)
    assert [
        p for p in inspect.signature(function).parameters if f"{p}:" not in function.__doc__
    ] == []


@pytest.mark.parametrize("name", ["plan", "replay", "forecast", "bill", "fit", "savings"])
def test_every_flag_is_a_keyword_and_has_help(name):
    shared = PlanKeywords if name in ("plan", "replay") else TableKeywords
    keywords = {*inspect.signature(getattr(mpcd, name)).parameters, *shared.__annotations__}
    flags = [
        p for p in get_command(app).commands[name].params if "--" in p.opts[0] and not p.hidden
    ]
    assert {flag.name for flag in flags} - {"as_json"} <= keywords
    assert all(flag.help for flag in flags)


def test_a_plan_has_the_commands_fields_and_frames_that_agree_with_them(tmp_path):
    path, table = write_site(tmp_path), write_demand(tmp_path, daily_demand(48))
    flags = "--start", "2026-01-05T06:00", "--hours", 24, "--grid", 60, "--iterations", 1, "--json"
    printed = json.loads(command("plan", path, "--demand", table, *flags).stdout)
    start, sheet = MONDAY + timedelta(hours=6), tmp_path / "steps.csv"
    result = mpcd.plan(
        str(path), demand=DEMAND, start=start, hours=24, grid=60, iterations=1, csv=str(sheet)
    )
    assert result.keys() == printed.keys() and result.cost == pytest.approx(printed["cost"])
    assert result.baseline.cost == result["baseline"]["cost"] == printed["baseline"]["cost"]
    assert list(result.schedule.index) == list(TIMES[6:30]) and len(result.levels) == 25
    flows = result.schedule @ [120, 150] - 20 * result.schedule.all(axis=1)
    rise = result.levels["tower"].diff().dropna().to_numpy()
    assert rise == pytest.approx((flows - DEMAND["tower"][6:30]).to_numpy())
    assert result.levels_m["tower"].iloc[0] == pytest.approx(1000 / (np.pi * 100))
    assert list(pd.read_csv(sheet, index_col="time")) == list(result.steps)
    assert "demand frame" in result.note and "/" not in result.note


def test_changes_outlast_the_keywords_of_a_later_call(tmp_path):
    site = mpcd.load_site(str(write_town(tmp_path)), {"site.name": "<b>Ours"})
    result = mpcd.plan(site, method="level", min_pressure={"heights": 45}, tariff=0.5)
    assert result.site == "<b>Ours" and "heights" in " ".join(result.violations)
    assert result.baseline.cost == pytest.approx(0.5 * result.baseline.kwh, abs=0.05)
    assert "<svg" in (page := result._repr_html_()) and "<b>Ours" not in page


def test_a_name_with_a_dot_is_changed_by_a_tuple_of_keys(tmp_path):
    path = write_site(tmp_path, ("tanks.tower", 'tanks."No. 1"'), ('"tower"', '"No. 1"'))
    site = mpcd.load_site(path, {("tanks", "No. 1", "min_volume"): "300 m3"})
    assert site.plant.min_m3.tolist() == [300]


def test_a_replay_runs_inside_an_event_loop_and_keeps_a_rule_of_ones_own(tmp_path):
    class BothPumps:
        def limits(self, problem):
            power, priority = Quantity("power_kw", (0,)), Priority.OPERATING_RULE
            yield RateLimit(
                name="one",
                quantity=power,
                bound=Profile.window(0, 3600, 60, 0),
                side=LOWER,
                priority=priority,
            )

    async def as_in_a_notebook(*rules):
        return mpcd.replay(write_site(tmp_path), demand=DEMAND, hours=1, iterations=1, rules=rules)

    free, ruled = asyncio.run(as_in_a_notebook()), asyncio.run(as_in_a_notebook(BothPumps()))
    assert free.kwh < 69 == ruled.kwh


def test_forecast_bill_and_fit_take_frames(tmp_path):
    local = DEMAND["tower"].tz_convert("Europe/Rome")
    ahead = mpcd.forecast(local, hours=24, method="ndf")
    assert ahead.frame["tower"].to_numpy() == pytest.approx(daily_demand(24))
    assert str(ahead.frame.index.tz) == "Europe/Rome" and "tower q95" in ahead.quantiles

    load = pd.DataFrame({"time": TIMES[:24], "kW": 10})
    invoice = mpcd.bill(mpcd.load_site(write_site(tmp_path), {"tariffs.grid.price": 0.5}), load)
    assert invoice.total == invoice.lines["cost"].sum() == 10 * (8 * 0.1 + 16 * 0.5)

    on = (np.arange(48) // 12 % 2).astype(float)
    records = pd.DataFrame({"P1": on, "P2": 0, "works [m3/h]": 100 * on}, TIMES)
    fitted = mpcd.fit(write_site(tmp_path, text=SITE), records)
    assert [(found.pumps, found.quantity) for found in fitted.drift] == [(["P1"], "flow")]
    assert list(fitted.states["station"]) == ["works"]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"hours": "a week"}, mpcd.InputError, "hours: must be a valid integer"),
        ({"end": "high"}, mpcd.InputError, "end: must be 'start' or 'own'"),
        ({"demand": 7}, mpcd.InputError, "demand: "),
        (
            {"demand": DEMAND.rename(columns={"tower": "x"}).assign(y=1)},
            mpcd.InputError,
            "^demand frame",
        ),
        ({"gird": 60}, TypeError, "gird"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, keywords, error, message):
    with pytest.raises(error, match=message):
        mpcd.plan(write_site(tmp_path), **keywords)
