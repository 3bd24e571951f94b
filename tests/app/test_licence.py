"""A source's abstraction licence, from the site file to plans and the journal."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_cycle import HOUR, Reckless, Rig

from in_process import mpcd
from mpcd.site.load import load_site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.profile import Profile
from networks import ample, counted, write_town
from sites import MONDAY, SITE, hourly, kinds, site, write_demand, write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

WELLS = 'to = "tower"', 'to = "tower"\nfrom = "wells"'
BOUGHT = """
[stations.import]
from = "bulk"
to = 'tower'
states = [{ pumps = ["P3"], flow = "150 m3/h", power = "90 kW" }]
[sources.bulk]
[sources.wells]
"""
NEW_YEAR, LAST_DAY = datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, 31, tzinfo=UTC)


def posed(folder, licence, start=MONDAY, hours=24):
    """The tower's customers draw 2,400 m3 a day. Water from the wells is the cheaper."""
    demand = Profile(np.array([0, hours * 3600]), np.array([[100.0]]))
    return site(folder, WELLS, text=SITE + BOUGHT + licence).problem(start, hours * 3600, demand)


def drawn_m3(problem, outcome, source="wells"):
    names, run = [source.name for source in problem.plant.sources], outcome.trajectory
    return run.hours @ run.source_m3h[:, names.index(source)]


def bounds_m3(problem):
    return {x.name: x.bound for rule in problem.site_rules for x in rule.limits(problem)}


@pytest.mark.parametrize("method", ["milp", "lp"])
@pytest.mark.parametrize("licence", ['max_monthly = "46500 m3"', 'max_yearly = "547500 m3"'])
def test_the_cheap_source_gives_its_share_and_no_more(tmp_path, method, licence):
    problem, free = (counted(posed(tmp_path, own), 1) for own in (licence, ""))
    blind = evaluate(problem, planner(method)(free, ample).schedule)
    assert drawn_m3(problem, blind) > 2000
    assert "would last the" in blind.violations[0].message
    outcome = evaluate(problem, planner(method)(problem, ample).schedule)
    assert outcome.violations == ()
    assert 1300 < drawn_m3(problem, outcome) <= 1500.1


def test_a_model_takes_the_rest_from_a_dearer_source(tmp_path):
    lake = ("B river", "B lake"), ("river 10", "river 10\nlake 2")
    write_town(tmp_path, *lake)
    text = 'version = 1\n[site]\nname = "T"\ntimezone = "UTC"\n[network]\nfile = "town.inp"\n'
    loaded = load_site(
        write_site(tmp_path, text=text + '[sources.river]\nmax_monthly = "24800 m3"')
    )
    problem = loaded.problem(MONDAY, 86400, loaded.model_demand(MONDAY, 86400))
    outcome = evaluate(problem, planner("milp")(counted(problem, 18), ample).schedule)
    assert outcome.violations == ()
    assert 600 < drawn_m3(problem, outcome, "river") <= 800.1


def test_each_month_of_a_plan_has_its_own_allowance(tmp_path):
    problem = posed(tmp_path, 'max_monthly = "46500 m3"', LAST_DAY, hours=48)
    idle, pumping = [0] * 24, [1] * 12 + [0] * 12
    late = hourly(P1=idle + idle, P2=idle + pumping, P3=[1] * 16 + [0] * 28 + [1] * 4)
    early = hourly(P1=idle + idle, P2=pumping + idle, P3=[0] * 20 + [1] * 20 + [0] * 8)
    assert kinds(evaluate(problem, early)) == {"licence_month"}
    assert "licence_pace_month" in kinds(evaluate(problem, late))


def test_a_declared_volume_replaces_the_guess_for_the_year_so_far(tmp_path):
    year = 'max_yearly = "365000 m3"\nyear_starts = "Apr"\n'
    assert bounds_m3(posed(tmp_path, year))["licence_year"] == pytest.approx(86_000)
    declared = posed(tmp_path, year + 'drawn = { until = 2026-01-04T00:00:00, volume = "192 ML" }')
    assert bounds_m3(declared) == pytest.approx({"licence_year": 172e3, "licence_pace_year": 2e3})
    last_year = year + 'drawn = { until = 2025-03-01T00:00:00, volume = "360 ML" }'
    assert bounds_m3(posed(tmp_path, last_year))["licence_year"] == pytest.approx(86_000)


@given(st.lists(st.tuples(st.integers(1, 900), st.floats(0, 90)), min_size=1, max_size=12))
def test_what_is_recorded_does_not_depend_on_the_pieces_that_it_comes_in(tmp_path_factory, pieces):
    (whole,) = posed(tmp_path_factory.getbasetemp(), 'max_monthly = "9 ML"').site_rules
    start, parted = LAST_DAY + 20 * HOUR, whole
    edges_s = np.cumsum([0, *(60 * minutes for minutes, _ in pieces)])
    m3h = np.array([[m3h, m3h] for _, m3h in pieces])
    for i, from_s in enumerate(edges_s[:-1].tolist()):
        piece = Profile(edges_s[i : i + 2] - from_s, m3h[i : i + 1])
        parted = parted.recording(start + timedelta(seconds=from_s), piece)
    expected = whole.recording(start, Profile(edges_s, m3h)).recorded
    assert tuple(parted.recorded) == pytest.approx(tuple(expected), rel=1e-12, abs=1e-6)


def test_what_was_drawn_outlasts_a_restart(tmp_path):
    """Both pumps give 250 m3 in the second hour of the year, and nothing otherwise."""
    reckless, problems = Reckless(lambda minutes: minutes // 60 % 24 == 1), []
    plan = reckless.plan
    reckless.plan = lambda problem, limit_s: problems.append(problem) or plan(problem, limit_s)
    full = '"20 m"', '"20 m"\ninitial_volume = "1500 m3"'
    text = SITE + '[sources.wells]\nmax_monthly = "7440 m3"\nmax_yearly = "87600 m3"'
    rig = Rig(tmp_path, reckless, 6, WELLS, full, start=NEW_YEAR, text=text)
    for begin, end in ((0, 2.01), (4, 5.5)):
        rig.clock.__init__(NEW_YEAR + begin * HOUR, NEW_YEAR + end * HOUR)
        rig.run()
    left_m3 = bounds_m3(problems[-1])
    # The two hours that nobody recorded count at the even rate of 10 m3/h.
    assert left_m3["licence_month"] == pytest.approx(7440 - 250 - 20, abs=5)
    assert left_m3["licence_year"] == pytest.approx(87600 - 250 - 20, abs=5)


def test_a_replay_stays_within_the_month_and_uses_it(tmp_path):
    sample = "[control]", '[control]\nsample = "5 min"'
    path = write_site(tmp_path, WELLS, sample, text=SITE + BOUGHT + 'max_monthly = "46500 m3"')
    demand = write_demand(tmp_path, [100] * 24 * 17, LAST_DAY - 24 * 16 * HOUR)
    events, span = tmp_path / "events.csv", ("--start=2026-01-31T00:00", "--hours=24")
    options = "--demand", demand, "--events", events, "--iterations=1", "--time-limit=60", "--json"
    result = json.loads(mpcd("replay", path, *span, *options).stdout)
    assert result["violations"] == []
    rows = [line.split(",") for line in events.read_text().split()[1:]]
    on, since_s, m3 = {}, 0, 0.0
    for second, pump, setting in [*rows, (24 * 3600, "", 0)]:
        m3 += [0, 120, 150, 250][on.get("P1", 0) + 2 * on.get("P2", 0)] * (int(second) - since_s)
        on[pump], since_s = int(float(setting)), int(second)
    assert 1350 < m3 / 3600 <= 1500.1


@pytest.mark.parametrize(
    ("licence", "cause"),
    [
        ('year_starts = "Apr"', "max_yearly: missing; year_starts needs it"),
        ('max_yearly = "9 ML"\nyear_starts = "Spring"', "Spring"),
        ('max_monthly = "9 m3"\nmin_flow = "1 m3/h"', "less than a month at min_flow"),
        ('max_yearly = "9 ML"\ndrawn = { volume = "1 ML" }', "until"),
    ],
)
def test_a_faulty_licence_is_refused_with_its_cause(tmp_path, licence, cause):
    with pytest.raises(InputError, match=cause):
        posed(tmp_path, licence)
