"""Models as other tools write them, and results as people read them."""

import json
import re

import pytest

from in_process import mpcd
from mpcd.site.load import load_site
from mpcd.site.network import load_network
from mpcd_models.errors import InputError
from networks import TOWN, epanet_cost, write_town
from sites import SITE, daily_demand, site, write_demand, write_site

QUICK = "--method", "level"


def planned(path, *flags):
    done = mpcd("plan", path, *flags, "--json")
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def test_what_epanet_does_not_know_is_skipped_with_a_note(tmp_path):
    usual = planned(write_town(tmp_path), *QUICK)
    more = "[VSD_PUMPS]\nA 3\n[TIMES]\nStart Date 2024:05:06\n[REACTIONS]\nGlobal NewBulk 0 0\n"
    odd = planned(write_town(tmp_path, more=more), *QUICK)
    assert (odd["start"], odd["baseline"]) == (usual["start"], usual["baseline"])
    assert 'the section [VSD_PUMPS], "Start Date" in [TIMES], "Global NewBulk"' in odd["note"]
    for typo, message in (
        ("[CONTORLS]", "did you mean .CONTROLS"),
        ("[TIMES]\nDuration x", "line"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(write_town(tmp_path, more=typo + "\n"))


@pytest.mark.parametrize(
    ("old", "curve"), [("40 35", "c 35 40"), ("55 40 35 12 60 70", "c 0 55\nc 35 40\nc 60 12")]
)
def test_a_pump_in_the_form_of_epanet_1_is_its_curve(tmp_path, old, curve):
    new = epanet_cost(write_town(tmp_path, ("HEAD big", "HEAD c"), more=f"[CURVES]\n{curve}\n"))
    result = planned(write_town(tmp_path, ("HEAD big", old)), *QUICK)
    assert result["baseline"]["cost"] == pytest.approx(new, abs=0.01)


def test_a_model_that_halts_is_told_the_remedy_and_plans_with_it(tmp_path):
    path = write_town(tmp_path, more="[OPTIONS]\nTrials 2\nUnbalanced Stop\n")
    assert "Unbalanced Continue 10" in mpcd("plan", path, *QUICK).stderr
    assert planned(path, *QUICK, "--continue-unbalanced")["cost"] > 0


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("Réservoir", "cp1252"),
        ("Wieża_Łódź", "cp1250"),
        ("Резервуар", "cp1251"),
        ("中央配水池", "cp932"),
        ("고지대배수지", "cp949"),
    ],
)
def test_ids_show_in_their_own_code_page(tmp_path, name, code_page):
    tank = load_network(write_town(tmp_path)).tanks[0].name
    (path := tmp_path / "m.inp").write_text(re.sub(rf"\b{tank}\b", name, TOWN), code_page)
    guessed = load_network(path)
    assert guessed.tanks[0].name == name and "network.encoding" in guessed.notes[0]
    assert load_network(path, code_page).notes == ()


def test_without_prices_the_saving_is_in_kwh_and_a_flag_gives_some(tmp_path):
    path = write_town(tmp_path, more="[ENERGY]\nGlobal Price 0\n")
    flags = "--iterations", 5, "--time-limit", 60
    text = " ".join(mpcd("plan", path, *flags).stdout.split())
    assert re.search(r"\d kWh \(.*%\) (less|more) than own controls, before correcting", text)
    assert "Cost" not in text and "At equal levels it is" in text
    flat = planned(path, *QUICK, "--tariff", "0.5")["baseline"]
    assert flat["cost"] == pytest.approx(flat["kwh"] / 2, abs=0.05)
    night = planned(path, *QUICK, "--tariff", "0.5,22:00-06:00=0.1")["baseline"]
    assert flat["cost"] / 5 < night["cost"] < flat["cost"]
    rate = {"energyratestructure": [[{"rate": 0.5}]], "energyweekdayschedule": [[0] * 24] * 12}
    (tmp_path / "r.json").write_text(json.dumps(rate | {"energyweekendschedule": [[0] * 24] * 12}))
    assert (
        planned(path, *QUICK, "--tariff", tmp_path / "r.json")["baseline"]["cost"] == flat["cost"]
    )
    assert "write it like" in mpcd("plan", path, "--tariff", "night=0.1").stderr
    assert "is for an .inp file" in mpcd("plan", write_site(tmp_path), "--tariff", "1").stderr


def test_limits_are_counted_alike_and_a_lowered_target_says_why(tmp_path):
    tank = 'max_volume = "20000 m3"\ninitial_volume = "300 m3"\ntarget_volume = "19900 m3"'
    result = planned(write_site(tmp_path, ('max_volume = "1800 m3"', tank)))
    assert len(result["violations"]) == len(result["baseline"]["violations"]) == 1
    assert "The target of tower is lowered from 19,900 m3" in result["note"]


def test_a_report_opens_with_saving_supply_and_starts_in_the_sites_units(tmp_path):
    path = write_site(tmp_path, ("[site]", '[site]\nunits = "US"'))
    flags = "--demand", write_demand(tmp_path, daily_demand(24)), "--report", tmp_path / "r.html"
    result, page = planned(path, *flags, "--iterations=1"), (tmp_path / "r.html").read_text()
    opening = re.sub(
        r"<.*?>|\s+", " ", page.partition("<body>")[2].partition("</table>")[0]
    ).split()
    for own in (result, result["baseline"]):
        reserve = own["tanks"]["tower"]["lowest_m3"] / 18
        assert own["lowest_reserve_percent"] == pytest.approx(reserve, abs=0.1)
        hours = own["tanks"]["tower"]["supply_hours"]["lowest"]
        assert f"EUR {hours:.1f} h {sum(own['starts'].values())}" in " ".join(opening)
    low_ft = result["tanks"]["tower"]["lowest_m3"] / 314.16 / 0.3048
    assert f"<td>Levels of tower</td><td>{low_ft:.2f} ft to" in page
    assert "</b>, ft" in page and "gpm" in page and "m3" not in re.sub(r'"[^"]*"', "", page)


def test_amounts_in_sentences_follow_the_units(tmp_path):
    units = site(tmp_path, ("[site]", '[site]\nunits = { level = "ft", pressure = "psi" }')).units
    assert units.restated("T3 m is 3.048 m, 5 m3") == "T3 m is 10.00 ft, 5 m3"
    assert units.restated("pressure is 7.03 m") == "pressure is 10.00 psi"


def test_pasted_spaces_and_quoted_numbers_are_accepted_and_deep_nesting_is_not(tmp_path):
    edits = [("tanks.tower", 'tanks."High\xa0tower"'), ('to = "tower"', 'to\xa0= "High tower"')]
    edits += [("price = 0.3", 'price = "0.3"'), ("[control]", '[control]\nmax_starts = "4"')]
    loaded = site(tmp_path, *edits)
    assert loaded.plant.tank_names == ("High tower",) and loaded.control.max_starts == 4
    assert loaded.file.tariffs["grid"].price == 0.3
    for deep in ("x = " + "[" * 200_000 + "]" * 200_000, "[" + ".".join("a" * 2000) + "]"):
        with pytest.raises(InputError, match=r"nested over 16 deep|16 dotted parts"):
            load_site(write_site(tmp_path, text=SITE + deep if deep[0] == "[" else deep + SITE))
