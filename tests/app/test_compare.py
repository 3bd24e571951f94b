"""`compare` through the command line."""

import json

import pandas as pd

from in_process import mpcd
from networks import write_town
from sites import daily_demand, write_demand, write_site


def test_methods_are_ranked_by_the_cost_that_plan_gives(tmp_path):
    path = write_site(tmp_path, ("tanks.tower", 'tanks."<b>"'), ('to = "tower"', 'to = "<b>"'))
    demand = write_demand(tmp_path, daily_demand(24))
    demand.write_text(demand.read_text().replace("tower", "<b>"))
    given = path, "--demand", demand, "--time-limit=120", "--iterations=1", "--hours=12", "--json"
    outputs = "--report", tmp_path / "r.html", "--csv", tmp_path / "r.csv"
    done = mpcd("compare", *given, "--method", "level,milp", *outputs)
    best, other = json.loads(done.stdout)["methods"]
    assert (best["method"], other["method"]) == ("milp", "level")
    assert best["cost"] == json.loads(mpcd("plan", *given).stdout)["cost"] < other["cost"]
    assert pd.read_csv(tmp_path / "r.csv")["cost"].tolist() == [best["cost"], other["cost"]]
    page = (tmp_path / "r.html").read_text()
    assert page.count("<figure") == 2
    assert "milp has the lowest bill" in page
    assert "&lt;b&gt;" in page and page.count("<b>") == page.count("</b>")


def test_a_plan_that_breaks_a_limit_is_not_called_cheapest(tmp_path):
    demand = write_demand(tmp_path, [400] * 24)
    done = mpcd("compare", write_site(tmp_path), "--demand", demand, "--method", "milp")
    assert done.returncode == 1
    assert "Every plan breaks a limit." in done.stdout
    assert "milp: tank tower runs empty" in done.stdout


def test_a_method_that_does_not_suit_the_site_says_why(tmp_path):
    done = mpcd(
        "compare", write_town(tmp_path), "--method", "lp-stations", "--method", "level", "--json"
    )
    result = json.loads(done.stdout)
    assert [one["method"] for one in result["methods"]] == ["level"]
    assert "needs tables of states" in result["declined"]["lp-stations"]
    for command in ("compare", "plan", "replay"):
        done = mpcd(command, write_town(tmp_path), "--method", "lp-stations")
        assert done.returncode == 2
        assert 'method "lp-stations" needs tables of states' in done.stderr


def test_an_unknown_method_is_refused_before_any_is_run(tmp_path):
    done = mpcd("compare", write_site(tmp_path), "--method", "milp,aneal")
    assert (done.returncode, done.stderr) == (
        2,
        'mpcd: unknown method "aneal"; did you mean "anneal"?\n',
    )
