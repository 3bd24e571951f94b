"""A demand ratchet in plans: its floor is free, and a new highest peak costs in later months."""

import json
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from in_process import mpcd
from mpcd.control.demand.table import DemandTable
from mpcd.studies.options import Study
from mpcd.studies.problem import study_problem
from mpcd_adapters.journal import Journal, Record
from mpcd_models.billing.invoice import invoice
from mpcd_models.billing.meter import Basis, Span
from mpcd_models.billing.tariff import MONTHLY
from mpcd_models.evaluate import evaluate
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from operated import operate
from sites import SITE, TAGS, site, write_demand

DAY = timedelta(days=1)
START = datetime(2026, 1, 30, tzinfo=UTC)
"""Two days before the billing month ends."""
FIRSTS = [datetime(2025 + m // 12, m % 12 + 1, 1, tzinfo=UTC) for m in range(1, 25)]
"""From February 2025."""
SHEET = 'price = 0.3\nperiods = [{ hours = "22:00-06:00", price = 0.1 }]', 'file = "rate.json"'
KEYS = 'mode = "control"\nforecast = "ndf"\nsample = "5 min"\niterations = 1'
CONTROL = "[control]", f"[control]\n{KEYS}"


def ratcheted(folder, share, per_kw, months_kw=()):
    """Nights are cheap. The journal has a peak for each of the last months."""
    folder.mkdir(exist_ok=True)
    hours = [[0] * 6 + [1] * 16 + [0] * 2] * 12
    rate = {"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.3}]], "lookbackpercent": share}
    rate |= {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    rate |= {"flatdemandstructure": [[{"rate": per_kw}]], "flatdemandmonths": [0] * 12}
    (folder / "rate.json").write_text(json.dumps(rate))
    loaded = site(folder, SHEET, CONTROL, text=SITE + TAGS)
    with closing(Journal(loaded.journal_path)) as journal:
        for first, kw in zip(FIRSTS[11 - len(months_kw) :], months_kw, strict=False):
            fields = {"offsets_s": [0, 3600], "power_kw": [kw, 0]}
            journal.add([Record(first + 9 * DAY, "power", "works", fields)])
    write_demand(folder, [100] * 240, START - 7 * DAY)
    return loaded


def planned(loaded):
    flags = "--demand", loaded.path.with_name("demand.csv"), "--start", "2026-01-30T00:00"
    return json.loads(mpcd("plan", loaded.path, *flags, "--hours", 48, "--json").stdout)


def invoiced(loaded, months_kw, run):
    """For the months before, the run, and a next year that repeats those months."""
    tariff, peaks = loaded.file.built_tariffs["grid"], [*months_kw, 0, *months_kw]
    begin_s = [int((first + 9 * DAY - FIRSTS[0]).total_seconds()) for first in FIRSTS[:23]]
    steps = {
        s + lag_s: kw * (not lag_s)
        for s, kw in zip(begin_s, peaks, strict=True)
        for lag_s in (0, 3600)
    }
    from_s = int((START - FIRSTS[0]).total_seconds())
    steps |= dict(zip((from_s + run.edges_s).tolist(), [*run.power_kw[:, 0], 0], strict=True))
    seconds, kw = zip(*sorted(({0: 0} | steps).items()), strict=True)
    span = Span(loaded.calendar, FIRSTS[0], seconds[-1], Basis.WHOLE)
    months = invoice(tariff, span, MONTHLY, Profile(np.array(seconds), np.c_[list(kw[:-1])]), 1.0)
    return sum(line.cost for lines in months.values() for line in lines)


# The floor is 72 kW, so both pumps are free. Or it is 36 kW, and both would raise it for a year.
FLOOR, LATER = [80] * 11, [40] + [30] * 10


@pytest.mark.parametrize(
    ("months_kw", "per_kw", "peaks_kw"), [(FLOOR, 100, (30, 69)), (LATER, 10, (69, 30))]
)
def test_a_plan_counts_the_months_in_the_journal(tmp_path, months_kw, per_kw, peaks_kw):
    blind, seeing = (
        planned(ratcheted(tmp_path / str(n), 0.9, per_kw, known))
        for n, known in enumerate([(), months_kw])
    )
    assert (blind["peak_kw"], seeing["peak_kw"]) == peaks_kw
    assert not any(line["item"] == "demand ratchet" for line in seeing["bill"])


@pytest.mark.parametrize(
    ("months_kw", "per_kw", "peaks_kw"), [(FLOOR, 20, (30, 69)), (LATER, 0.5, (69, 30))]
)
def test_a_closed_loop_that_knows_the_ratchet_is_invoiced_less(
    tmp_path, months_kw, per_kw, peaks_kw
):
    runs = []
    for share in (0, 0.9):
        loaded = ratcheted(tmp_path / str(share), share, per_kw, months_kw)
        table = DemandTable.read(loaded, loaded.path.with_name("demand.csv"))
        truth = loaded.problem(START, 86400, table.profile(START, 86400))
        result = operate(loaded.with_control(stagger=0), truth, table, 0)
        assert result.outcome.violations == ()
        runs.append(result.outcome.trajectory)
    blind, seeing = runs
    assert (blind.power_kw.max(), seeing.power_kw.max()) == peaks_kw
    assert invoiced(loaded, months_kw, seeing) < invoiced(loaded, months_kw, blind)


@pytest.mark.parametrize(("months_kw", "billed_kw"), [((), [69, 30, 32.1]), ([50], [24, 0, 17.1])])
def test_a_run_over_two_months_pays_each_kw_once(tmp_path, months_kw, billed_kw):
    """69 kW in January lift February's floor to 62.1 kW. December's 50 kW have paid for 45."""
    loaded = ratcheted(tmp_path, 0.9, 20, months_kw)
    options = Study(demand=tmp_path / "demand.csv", start="2026-01-31T22:00", hours=4)
    posed = study_problem(loaded, options)[0]
    schedule = Schedule.from_steps(["P1", "P2"], np.array([0, 3600, 14400]), np.c_[[1, 1], [1, 0]])
    lines = [line for line in evaluate(posed, schedule).bill if line.kind == "peak"]
    assert [line.quantity for line in lines] == pytest.approx(billed_kw)
    assert lines[2].cost == pytest.approx(billed_kw[2] * 20 * 2 / (28 * 24))
