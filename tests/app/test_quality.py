"""Water quality through the commands."""

import json
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest

from in_process import mpcd
from mpcd.report.quality import site_lines
from mpcd.site.load import load_site
from mpcd.studies.options import Outputs, Study
from mpcd.studies.plan import plan
from mpcd.studies.studied_site import studied_site
from mpcd_models.errors import InputError
from mpcd_models.quality.chlorine_search import Findings
from mpcd_models.quality.levers import Levers, with_levers
from networks import write_town
from sites import MONDAY, daily_demand, write_demand, write_site

SITE = """
version = 1
site = { name = "Town", timezone = "UTC" }
control = { horizon = "24 h" }
network = { file = "town.inp" }
"""
OWN = "Quality {}\n[QUALITY]\nriver {}\n[REACTIONS]\nGlobal Bulk -0.5\n"


def planned(path, **flags):
    options = Study(method="level", **flags)
    return plan(studied_site(path, options), options, Outputs()).summary()


def test_a_bare_model_gets_a_result_and_is_told_what_was_assumed(tmp_path):
    given = (
        "--method",
        "level",
        "--iterations",
        1,
        "--min-chlorine",
        0.45,
        "--report",
        tmp_path / "r.html",
    )
    done = mpcd("plan", write_town(tmp_path), *given)
    text = " ".join(done.stdout.split())
    assert done.returncode == 1
    assert "The dose and decay are assumed" in text
    assert "after a start-up of 7 d" in text
    assert "no schedule tried met the limit at" in text
    assert "Demand below the limit" in (tmp_path / "r.html").read_text()


def test_a_models_own_chlorine_is_used_in_its_own_unit(tmp_path):
    town = write_town(tmp_path)
    assert "quality" not in planned(town)
    flagged = planned(town, dose=["river=0.8"], bulk_decay=-0.5)["quality"]
    for chemical, amount in (("Chlorine mg/L", 0.8), ("Chlorine ug/L", 800)):
        result = planned(write_town(tmp_path, more=OWN.format(chemical, amount)))
        assert "assumed" not in result["note"]
        for key in ("weighted_chlorine_mg_l", "mean_age_h"):
            assert result["baseline"]["quality"][key] == pytest.approx(flagged[key], rel=0.02)
    assert "quality" not in planned(write_town(tmp_path, more=OWN.format("THM ug/L", 9)))


def test_compare_gives_each_methods_chlorine(tmp_path):
    outputs = {"csv": tmp_path / "r.csv", "report": tmp_path / "r.html"}
    files = "--csv", outputs["csv"], "--report", outputs["report"]
    done = mpcd("compare", write_town(tmp_path), "--dose", 1, "--method", "level", *files)
    assert "Weighted chlorine" in done.stdout
    assert "weighted_chlorine_mg_l" in outputs["csv"].read_text()
    assert "Water age, mean by demand" in outputs["report"].read_text()


def test_replay_checks_the_limit(tmp_path):
    given = "--method", "level", "--hours", 4, "--iterations", 1, "--json"
    done = mpcd("replay", write_town(tmp_path), "--min-chlorine", 0.49, *given)
    result = json.loads(done.stdout)
    assert result["violations"][-1].startswith("chlorine falls to")
    assert "only checked here" in result["note"]
    assert 0 < result["quality"]["lowest_chlorine_mg_l"] < 0.49


def test_replay_does_not_put_the_turnover_off(tmp_path):
    steady = "[tanks.tower]\nflow_weight = 0.2\nmin_turnover = 0.4"
    path = write_site(tmp_path, ("[tanks.tower]", steady))
    demand = write_demand(tmp_path, daily_demand(24))
    done = mpcd("replay", path, "--demand", demand, "--iterations", 1, "--json")
    result = json.loads(done.stdout)
    assert not result["violations"]
    assert result["tanks"]["tower"]["lowest_m3"] < 0.6 * result["tanks"]["tower"]["highest_m3"]


def test_the_lines_found_can_be_pasted(tmp_path):
    write_town(tmp_path, ("low", "l.o]w"))
    text, low_at = SITE.replace("UTC", "Asia/Tokyo"), (MONDAY + timedelta(hours=11),)
    levers = {"l.o]w": Levers(4.25, 2e-05), "hill": Levers(None, None, 0.5, 0.8, low_at)}
    lines = site_lines(Findings(None, levers, [], [], 1, False), ZoneInfo("Asia/Tokyo"))
    plain, pasted = (
        site.problem(MONDAY, 172800, site.model_demand(MONDAY, 172800))
        for more in ("", "\n".join(lines))
        for site in [load_site(write_site(tmp_path, text=text + more))]
    )
    searched = with_levers(plain, dict(enumerate(levers.values())))
    assert (pasted.plant.tanks, pasted.site_rules) == (searched.plant.tanks, searched.site_rules)
    assert len(pasted.site_rules) == 2


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("dose_at = { hil = 0.5 }", r'quality\.dose_at\.hil: .*"hill"'),
        ('min_chlorine = "0.3 g"', r"quality\.min_chlorine: cannot read"),
        ("pump_dose = -1", r"quality\.pump_dose: must be greater"),
        ('start_up = "9000 d"', r"quality\.start_up: must be from"),
        ('step = "1 s"', r"quality\.step: must be from"),
    ],
)
def test_bad_settings_are_named(tmp_path, line, complaint):
    write_town(tmp_path)
    with pytest.raises(InputError, match=complaint):
        load_site(write_site(tmp_path, text=f"{SITE}[quality]\n{line}"))


def test_chlorine_needs_a_model(tmp_path):
    with pytest.raises(InputError, match="quality: needs an EPANET model"):
        load_site(write_site(tmp_path, ("[control]", "[quality]\n[control]")))
