"""`mpcd fit` on synthetic records."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from epanet import toolkit as en

from in_process import mpcd
from mpcd.site.load import load_site
from mpcd.studies.fit.run import fit
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.pumps import pump_houses
from networks import write_town
from sheets import NAMED
from sites import SITE, TAGS, daily_demand, write_demand, write_site

STATES = re.search(r"states = \[.*?\n\]", SITE, re.DOTALL)[0]
NAMES = STATES, 'pumps = ["P1", "P2"]'
STATUS = '[telemetry.pumps]\nP1 = "s1"\nP2 = "s2"\n'
FLOW = '[telemetry.flows]\nworks = { column = "q", unit = "L/s" }\n'
POWER = '[telemetry.power]\nworks = { column = "kw", unit = "kW" }\n'
HEADS = """[telemetry.suction]
works = { column = "in", unit = "bar" }
[telemetry.delivery]
works = { column = "out", unit = "m", offset = 3 }
"""
EACH = """[telemetry.flows]
P1 = { column = "q1", unit = "m3/h" }
P2 = { column = "q2", unit = "m3/h" }
[telemetry.power]
P1 = { column = "kw1", unit = "kW" }
P2 = { column = "kw2", unit = "kW" }
"""
DUTIES = {"": (0, 0), "1": (120, 30), "2": (150, 40), "12": (250, 69)}


def write_records(folder, table):
    table.index = pd.date_range("2026-01-05", periods=len(table), freq="h", name="time")
    table.to_csv(folder / "records.csv")


def record(folder, cycle=("", "1", "12", "2"), duties=DUTIES):
    states = np.repeat(list(cycle) * 20, 6)
    rng = np.random.default_rng(0)
    flow, power = np.array([duties[s] for s in states]).T * rng.normal(1, 0.01, (2, len(states)))
    table = pd.DataFrame({"q": flow / 3.6, "kw": power + 2, "in": 1.0, "out": 67.2})
    for pump in "12":
        table[f"s{pump}"] = on = np.array([int(pump in state) for state in states])
        share = on / np.maximum(np.char.str_len(states), 1)
        table[f"q{pump}"], table[f"kw{pump}"] = flow * share, power * share
    table.loc[::37, "q"] = 9999
    table["s3"] = 0
    write_records(folder, table)


@pytest.fixture
def fitted(tmp_path):
    def run(site, out=True, start=None, until=None):
        out = tmp_path / "new.toml" if out else None
        result = fit(site, str(tmp_path / "records.csv"), Hints(), start, until, out)
        return json.loads(json.dumps(result.summary())) | {"status": int(not result.ok)}

    return run


def table_of(path):
    groups = load_site(path).plant.stations[0].groups
    states = [state for group in groups for state in group.states[1:]]
    return {"".join(sorted(p[1] for p in s.pumps)): (s.flow_m3h, s.power_kw) for s in states}


def near(duties):
    return {state: pytest.approx(duty, rel=0.01) for state, duty in duties.items() if state}


def test_a_site_that_only_names_its_pumps_can_plan_after_a_fit(tmp_path, plans_in_process):
    record(tmp_path)
    names = '# duty\npumps = [\n  "P1", # rebuilt\n  "P2",\n] # in the old house\n\n# Prices'
    site = write_site(tmp_path, (STATES, names), text=SITE + STATUS + FLOW + POWER)
    before, new = site.read_text(), tmp_path / "new.toml"
    with pytest.raises(InputError, match="run `mpcd fit"):
        load_site(site)
    command = "fit", site, "--telemetry", tmp_path / "records.csv", "--out", new
    done = mpcd(*command)
    assert (done.returncode, "P1 + P2" in done.stdout) == (0, True)
    assert table_of(new) == near(DUTIES)
    assert re.findall("#.*", text := new.read_text()) == re.findall("#.*", before)
    assert "L/s" in text.partition("[tariffs")[0]
    assert mpcd("plan", new, "--hours=6").returncode == 0
    demand = write_demand(tmp_path, daily_demand(30))
    replay = mpcd("replay", new, "--demand", demand, "--start=2026-01-06", "--hours=2")
    assert replay.returncode == 0
    again = mpcd(*command)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    assert (site.read_text(), new.read_text()) == (before, text)


@pytest.mark.parametrize(
    "station",
    [
        '[stations]\nworks = { to = "tower", pumps = ["P1", "P2"] }',
        '[stations]\nworks.to = "tower"\nworks."pumps"=["P1", "P2"]',
        '[stations.works]\nto = "tower"\nstates = [{pumps = ["P1"]}, { pumps = ["P2"] },\n'
        '{ pumps = ["P2", "P1"], power = "1 hp" }]',
        '[stations.works]\nto = "tower"\n'
        + "".join(
            f"[[stations.works.states]]\npumps = {p}\n" for p in (["P1"], ["P2"], ["P1", "P2"])
        ),
    ],
)
def test_any_spelling_of_a_station_is_filled_in(tmp_path, fitted, station):
    record(tmp_path)
    edit = f'[stations.works]\nto = "tower"\n{STATES}', station
    assert fitted(write_site(tmp_path, edit, text=SITE + STATUS + EACH))["status"] == 0
    assert table_of(tmp_path / "new.toml") == near(DUTIES)


def test_a_tariff_sheet_is_no_obstacle(tmp_path, fitted):
    record(tmp_path)
    (tmp_path / "sheet.csv").write_text(NAMED)
    text = SITE.partition("price =")[0] + 'file = "sheet.csv"\n' + STATUS + FLOW + POWER
    assert fitted(write_site(tmp_path, NAMES, text=text))["status"] == 0
    assert table_of(tmp_path / "new.toml") == near(DUTIES)


def test_only_the_worn_pump_is_named(tmp_path, fitted):
    worn = DUTIES | {"2": (130, 40), "12": (232, 69)}
    record(tmp_path, duties=worn)
    (drift,) = fitted(write_site(tmp_path, text=SITE + STATUS + FLOW + POWER))["drift"]
    assert (drift["pumps"], drift["quantity"], round(drift["percent"])) == (["P2"], "flow", -13)
    assert table_of(tmp_path / "new.toml") == near(worn)


def test_a_table_keeps_what_is_not_recorded_and_allows_nothing_new(tmp_path, fitted):
    record(tmp_path, ("", "1", "12"), DUTIES | {"1": (110, 99)})
    both = '  { pumps = ["P1", "P2"], flow = "250 m3/h", power = "69 kW" },\n', ""
    (station,) = fitted(write_site(tmp_path, both, text=SITE + STATUS + FLOW))["stations"]
    assert table_of(tmp_path / "new.toml") == near({"1": (110, 30), "2": (150, 40)})
    assert "not added: P1 + P2" in " ".join(station["notes"])


def test_power_comes_from_head_and_efficiency(tmp_path, fitted):
    record(tmp_path)
    edit = STATES, f"{NAMES[1]}\nefficiency = 0.75"
    fitted(write_site(tmp_path, edit, text=SITE + STATUS + FLOW + HEADS))
    lifted = {state: (flow, 9.81 * flow / 3600 * 60 / 0.75) for state, (flow, _) in DUTIES.items()}
    assert table_of(tmp_path / "new.toml") == near(lifted)


@pytest.mark.parametrize(
    ("mapped", "mend"),
    [(FLOW, "map [telemetry.power]"), (FLOW + HEADS, "works.efficiency"), (POWER, "No state has")],
)
def test_what_is_not_recorded_is_not_invented(tmp_path, fitted, mapped, mend):
    record(tmp_path)
    result = fitted(write_site(tmp_path, NAMES, text=SITE + STATUS + mapped))
    assert result["status"] == 1
    assert mend in result["stations"][0]["missing"][0]
    with pytest.raises(InputError, match="mpcd fit"):
        load_site(tmp_path / "new.toml")


def test_a_pump_that_never_ran_is_left_out_with_its_tags(tmp_path, fitted):
    record(tmp_path)
    tags = TAGS + 'P3 = { status = "nsu=urn:test:plc;s=P3.On" } # standby\n'
    text = SITE + tags + STATUS + 'P3 = "s3"\n' + FLOW + POWER
    result = fitted(write_site(tmp_path, (STATES, 'pumps = ["P1", "P2", "P3"]'), text=text))
    assert [left["pumps"] for left in result["stations"][0]["left_out"]] == [["P3"]]
    assert load_site(tmp_path / "new.toml").plant.pumps == ("P1", "P2")
    assert re.search(r"\n# P3 = .*P3.On.*standby", (tmp_path / "new.toml").read_text())


@pytest.mark.parametrize(("mapped", "second"), [(FLOW + POWER, (130, 39)), (EACH, (125, 34.5))])
def test_an_independent_pump_need_not_run_alone(tmp_path, fitted, mapped, second):
    record(tmp_path, ("", "1", "12"))
    rows = STATES, 'pumps = [{ name = "P1" }, { name = "P2" }]'
    fitted(write_site(tmp_path, rows, text=SITE + STATUS + mapped))
    assert table_of(tmp_path / "new.toml")["2"] == pytest.approx(second, rel=0.01)


def test_only_the_period_counts(tmp_path, fitted):
    record(tmp_path)
    site = write_site(tmp_path, text=SITE + STATUS + FLOW)
    result = fitted(site, False, "2026-01-10", "2026-01-15")
    assert [state["run_hours"] for state in result["stations"][0]["states"]] == [30] * 3
    with pytest.raises(InputError, match="records run from 2026-01-05"):
        fitted(site, False, "2027-01-01")
    with pytest.raises(InputError, match="--until"):
        fitted(site, False, None, "March")


def record_town(folder, model):
    """Five days of EPANET's own run, with gauges at pumps A and C."""
    handle, rows = en.createproject(), []
    en.open(handle, str(model), str(folder / "town.rpt"), "")
    en.settimeparam(handle, en.DURATION, 120 * 3600)
    en.openH(handle)
    en.initH(handle, 0)
    while True:
        if en.runH(handle) % 3600 == 0:
            rows.append(row := {})
            for node in ("low", "hill", "river", "works", "foot", "rise"):
                i = en.getnodeindex(handle, node)
                row[node] = en.getnodevalue(handle, i, en.HEAD) - en.getnodevalue(
                    handle, i, en.ELEVATION
                )
            for pump in "ABC":
                i = en.getlinkindex(handle, pump)
                for key, what in (("s", en.STATUS), ("q", en.FLOW), ("kw", en.ENERGY)):
                    row[key + pump] = en.getlinkvalue(handle, i, what)
        if not en.nextH(handle):
            break
    en.deleteproject(handle)
    write_records(folder, table := pd.DataFrame(rows))
    return table


def test_a_model_is_held_against_the_records(tmp_path, fitted):
    both = "LINK B OPEN IF NODE low BELOW 1.5", "LINK B OPEN IF NODE low BELOW 2.8"
    busy = ("centre 15 22", "centre 15 30"), ("rise 15", "rise 25"), both
    truth = record_town(tmp_path, write_town(tmp_path, *busy, ("small 20", "small 17")))
    write_town(tmp_path, *busy)
    lines = ['version = 1\nsite = { name = "Town", timezone = "UTC" }\nnetwork.file = "town.inp"']
    lines += ["[telemetry]", *(f'pumps.{pump} = "s{pump}"' for pump in "ABC")]
    lines += [f'flows.{pump} = {{ column = "q{pump}", unit = "L/s" }}' for pump in "ABC"]
    gauges = {"tanks.low": "low", "tanks.hill": "hill", "suction.A": "river"}
    gauges |= {"delivery.A": "works", "suction.C": "foot", "delivery.C": "rise"}
    lines += [f'{key} = {{ column = "{node}", unit = "m" }}' for key, node in gauges.items()]
    site = write_site(tmp_path, text="\n".join(lines))
    result = fitted(site, out=False)
    works, booster = result["stations"]
    assert [state["pumps"] for state in works["states"]] == [["A"], ["A", "B"]]
    assert [round(found["percent"]) for found in works["compared"]] == [0] * 4
    assert [found["pumps"] for found in result["drift"]] == [["C"], ["C"]]
    assert result["drift"][0]["percent"] == pytest.approx(-15, abs=0.1)
    power = booster["states"][0]["power_kw"]["value"]
    assert power == pytest.approx(truth["kwC"][truth["sC"] > 0].mean(), rel=0.01)
    with pytest.raises(InputError, match="leave --out off"):
        fitted(site)


@pytest.mark.parametrize(
    ("duty", "points"),
    [
        ("HEAD small", "small 20 38"),
        ("HEAD small", "small 0 60\nsmall 20 45\nsmall 35 20"),
        ("HEAD small", "small 2 60\nsmall 10 55\nsmall 20 45\nsmall 40 10"),
        ("POWER 8", "small 20 38"),
    ],
)
def test_curves_are_read_as_epanet_reads_them(tmp_path, duty, points):
    slow = "LINK C OPEN IF", "LINK C 0.92 IF"
    model = write_town(tmp_path, ("HEAD small", duty), ("small 20 38", points), slow)
    rows = record_town(tmp_path, model).query("sC > 0").iloc[10:]
    (pump,) = pump_houses(load_site(model).network)[1]
    flow_m3h = pump.flow_m3h((rows["rise"] - rows["foot"]).to_numpy(), np.full(len(rows), 0.92))
    assert len(rows) > 10
    assert flow_m3h == pytest.approx(rows["qC"].to_numpy() * 3.6, rel=0.005)
