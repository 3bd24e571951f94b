"""The baseline is the plant's own way of running, on synthetic plants with untold PLCs."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import mpcd
from mpcd.control.demand.table import DemandTable
from mpcd.studies.baseline import under_level_control
from operated import OLD_CONTROLS, operate, with_old_control
from sites import SITE, TAGS, daily_demand, site, write_demand, write_site

DAY = timedelta(days=1)
NEW_MONTH = datetime(2026, 2, 1, tzinfo=UTC)
CONTROL = "[control]", '[control]\nmode = "control"\nforecast = "ndf"\nsample = "5 min"'
METERED = "[opcua]", '[opcua]\npower.works = { node = "ns=2;s=kW", unit = "kW" }'


def truth_from(loaded, folder, old, start, days):
    hours = 30 * 24
    m3h = daily_demand(hours) * np.random.default_rng(1).normal(1, 0.1, hours // 6).repeat(6)
    table = DemandTable.read(loaded, write_demand(folder, m3h, NEW_MONTH - 21 * DAY))
    truth = loaded.problem(start, days * 86400, table.profile(start, days * 86400))
    return with_old_control(truth, loaded.calendar, old), table


def test_savings_learns_the_baseline_from_the_advisory_days(tmp_path):
    loaded, old = site(tmp_path, CONTROL, METERED, text=SITE + TAGS), "night"
    advised = truth_from(loaded, tmp_path, old, NEW_MONTH - 8 * DAY, 7)
    operate(loaded.with_control(mode="advisory", method="level"), *advised, 0)
    true = operate(loaded, *truth_from(loaded, tmp_path, old, NEW_MONTH, 2), 0).summary()
    stated = mpcd.savings(loaded.path, month="2026-02", csv=tmp_path / "saved.csv")
    assert stated.saving == pytest.approx(true["saving"], abs=0.02 * true["cost"])
    assert stated.saving_low < true["saving"] < stated.saving_high
    assert "levels at which the PLC did" in stated.note
    assert f"saving,{stated.saving}," in (tmp_path / "saved.csv").read_text()


@pytest.mark.parametrize("old", OLD_CONTROLS)
def test_fit_writes_what_it_learns_from_older_records(tmp_path, old):
    loaded = site(tmp_path)
    truth, _ = truth_from(loaded, tmp_path, old, NEW_MONTH - 21 * DAY, 21)
    ran, seconds = under_level_control(truth), np.arange(0, truth.duration_s, 300)
    noise_m3 = np.random.default_rng(0).normal(0, 2, len(seconds))
    records = pd.DataFrame(ran.schedule.settings.at(seconds), columns=ran.schedule.links)
    records["tower [m3]"] = ran.trajectory.volume_at(seconds)[:, 0] + noise_m3
    records.index = truth.start + pd.to_timedelta(seconds, "s")
    mpcd.fit(loaded.path, records, out=tmp_path / "new.toml")
    later, _ = truth_from(loaded, tmp_path, old, NEW_MONTH, 9)
    learnt = mpcd.load_site(tmp_path / "new.toml").plant.stations[0].stages
    station = replace(later.plant.stations[0], stages=learnt)
    ours = replace(later, plant=replace(later.plant, stations=(station,)))
    assert under_level_control(ours).cost == pytest.approx(
        under_level_control(later).cost, rel=0.02
    )


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ('pumps = ["P9"], start = "2 m", stop = "3 m"', r"level_control\[1\].pumps"),
        ('pumps = ["P1"], start = "3 m", stop = "2 m"', "must be above start"),
    ],
)
def test_a_stage_that_cannot_be_is_refused(tmp_path, row, words):
    path = write_site(tmp_path, ('to = "tower"', f'to = "tower"\nlevel_control = [{{ {row} }}]'))
    with pytest.raises(mpcd.InputError, match=words):
        mpcd.load_site(path)
