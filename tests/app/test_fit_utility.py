"""From a bare export to a site file: a synthetic utility with one flow meter and no power meter."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import mpcd
from in_process import mpcd as command
from mpcd.studies.baseline import under_level_control
from mpcd_models.profile import Profile
from sites import MONDAY, daily_demand, write_site

DAYS = 21
UTILITY = """
version = 1
site = { name = "Utility", timezone = "UTC" }
tariffs.grid.price = 0.2
tanks.low = { diameter = "20 m", min_level = "1 m", max_level = "5 m" }
tanks.high = { diameter = "10 m", min_level = "1 m", max_level = "5 m" }
tanks.far = { diameter = "12 m", min_level = "1 m", max_level = "5 m" }
[stations.works]
to = "low"
flow_control = true
states = [
  { pumps = ["W"], flow = "90 m3/h", power = "9 kW" },
  { pumps = ["W"], flow = "210 m3/h", power = "22 kW" },
]
level_control = [
  { pumps = ["W"], flow = "90 m3/h", start = "4.4 m", stop = "4.9 m" },
  { pumps = ["W"], start = "2.5 m", stop = "3.8 m" },
]
[stations.booster]
from = "low"
to = "high"
pumps = [
  { name = "B1", flow = "50 m3/h", power = "15 kW" },
  { name = "B2", flow = "70 m3/h", power = "24 kW" },
]
level_control = [
  { pumps = ["B1"], start = "3.5 m", stop = "4.8 m", alternates_with = [{ pumps = ["B2"] }] },
  { pumps = ["B1", "B2"], start = "2.8 m", stop = "4.2 m" },
]
[stations.transfer]
from = "low"
to = "far"
valves = [{ name = "V1", flow = "60 m3/h" }]
level_control = [{ pumps = ["V1"], start = "3 m", stop = "4.5 m" }]
"""
TRUE = {"B1": (50, 15), "B2": (70, 24), "V1": (60, 0)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With records.csv every 5 min, and meter.csv by the half hour, stamped at its end."""
    folder, random = tmp_path_factory.mktemp("utility"), np.random.default_rng(0)
    shares = np.array([0.5, 0.55, 0.3]) * random.normal(1, 0.1, (DAYS * 24, 3))
    demand = Profile(np.arange(DAYS * 24 + 1) * 3600, daily_demand(DAYS * 24)[:, None] * shares)
    site = mpcd.load_site(tomllib.loads(UTILITY))
    ran = under_level_control(site.problem(MONDAY, DAYS * 86400, demand))
    run, seconds = ran.trajectory, np.arange(0, DAYS * 86400, 300)
    on = ran.schedule.settings.at(seconds) > 0
    records = {
        f"{p}_RUN": np.where(own, "On", "Off")
        for p, own in zip(ran.schedule.links, on.T, strict=True)
    }
    for tank, m3 in zip(site.plant.tanks, run.volume_at(seconds).T, strict=True):
        records[f"{tank.name}_LT1"] = tank.shape.level_m(m3) + random.normal(0, 0.005, len(m3))
    flow_m3h = Profile(run.edges_s, run.flow_m3h).at(seconds)[:, 0]
    records["W_FT1 (m3/h)"] = flow_m3h * random.normal(1, 0.01, len(seconds))
    times = pd.Index(MONDAY + pd.to_timedelta(seconds, "s"), name="time")
    pd.DataFrame(records, times).round(3).to_csv(folder / "records.csv")
    kw = Profile(run.edges_s, run.power_kw).mean_over(np.r_[seconds[::6], DAYS * 86400]).sum(axis=1)
    kw += 5 + 3 * (times[::6].hour // 8 == 1) + random.normal(0, 0.5, len(kw))
    pd.Series(kw / 2, times[::6] + pd.Timedelta("30min"), name="kWh").to_csv(folder / "meter.csv")
    return folder


@pytest.fixture(scope="module")
def draft(folder):
    done = command("init", "--telemetry", folder / "records.csv", "--out", folder / "draft.toml")
    assert "fill in the 5 lines" in done.stdout
    text = (folder / "draft.toml").read_text().replace('zone = "?"', 'zone = "UTC"')
    diameters = iter([20, 10, 12])
    return re.sub(r"\? m", lambda _: f"{next(diameters)} m", text).replace('"?"', "0.2")


def fitted(folder, tmp_path, text, *flags):
    records, new = folder / "records.csv", tmp_path / "new.toml"
    path = write_site(tmp_path, text=text)
    done = command("fit", path, "--telemetry", records, "--out", new, "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), mpcd.load_site(new).plant


def test_the_draft_joins_the_pumps_to_their_tanks(draft):
    stations = tomllib.loads(draft)["stations"].values()
    assert sorted(stations, key=lambda station: station["to"]) == [
        {"from": "low", "to": "far", "valves": ["V1"]},
        {"from": "low", "to": "high", "pumps": ["B1", "B2"]},
        {"to": "low", "pumps": ["W"]},
    ]


def test_levels_and_the_suppliers_meter_give_every_figure(folder, draft, tmp_path):
    found, plant = fitted(folder, tmp_path, draft, "--meter", folder / "meter.csv")
    assert "moved by -30 min" in " ".join(found["notes"])
    states = {group.pumps: group.states[1:] for group in plant.groups}
    assert states.keys() == {("W",), ("B1",), ("B2",), ("V1",)}
    true = [(90, 9), (210, 22), *TRUE.values()]
    listed = (state for pump in ("W", *TRUE) for state in states[pump,])
    for state, (m3h, kw) in zip(listed, true, strict=True):
        assert state.flow_m3h == pytest.approx(m3h, rel=0.05)
        assert state.power_kw == pytest.approx(kw, rel=0.1)
    alone = (s for station in found["stations"] for s in station["states"] if len(s["pumps"]) == 1)
    for state in (state for state in alone if state["pumps"] != ["W"]):
        off_m3h = abs(state["flow_m3h"]["value"] - TRUE[state["pumps"][0]][0])
        assert state["flow_from"] == "levels" and off_m3h < 1.5 * state["flow_m3h"]["error"] < 6


def test_a_lift_or_a_rating_stands_in_for_a_meter_and_is_called_an_estimate(
    folder, draft, tmp_path
):
    text = draft.replace('pumps = ["W"]', 'pumps = ["W"]\nlift = "30 m"')
    text = text.replace('"B2"]', '"B2"]\nrated_power = { B1 = "18.5 kW", B2 = "30 kW" }')
    found, plant = fitted(folder, tmp_path, text)
    kw = {group.pumps: group.states[-1].power_kw for group in plant.groups}
    assert (kw["W",], kw["B2",]) == pytest.approx((210 * 30 / 367 / 0.7, 25.5), rel=0.01)
    bases = {guess["basis"] for station in found["stations"] for guess in station["estimated"]}
    assert bases == {"the lift", "the rated power"}


def test_a_meter_of_other_days_and_an_export_without_levels_are_refused(folder, draft, tmp_path):
    (other := tmp_path / "m.csv").write_text(
        (folder / "meter.csv").read_text().replace("2026-", "2025-")
    )
    flags = "--telemetry", folder / "records.csv", "--meter", other
    assert "of its intervals" in command("fit", write_site(tmp_path, text=draft), *flags).stderr
    done = command("init", "--telemetry", other, "--out", tmp_path / "x.toml")
    assert "no column looks like a tank level" in done.stderr
