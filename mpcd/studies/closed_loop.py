"""What a simulated plant did under the daemon, judged on the true demand."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.report.comparison import Comparison
from mpcd.simulation.plant import SimulatedPlant
from mpcd.site.site import Site
from mpcd.studies.baseline import under_level_control, with_free_end
from mpcd_adapters.journal import ON_SCHEDULE, Journal, Record
from mpcd_models.evaluate import judge
from mpcd_models.problem import Past, Problem
from mpcd_models.profile import Profile


def closed_loop(
    site: Site, title: str, note: str, plant: SimulatedPlant, journal: Journal
) -> Comparison:
    """Compares what `plant` has done with local control. `journal` has the daemon's records."""
    problem = replace(plant.problem, past=Past(plant.found_running or frozenset()))
    end = problem.start + timedelta(seconds=problem.duration_s)
    outcome = judge(with_free_end(problem), *plant.operation())
    baseline = under_level_control(with_free_end(problem))
    facts = _counts(journal, problem.start, end)
    note += handed_back(site, journal, problem.start, end)
    forecast_m3h = _forecast_m3h(site, problem, journal, end)
    return Comparison(site, title, note, problem, outcome, baseline, facts, forecast_m3h)


def _hand_backs(journal: Journal, start: datetime, end: datetime) -> list[Record]:
    return [record for record in journal.read(["fallback"], start, end) if record.name == "plc"]


def handed_back(site: Site, journal: Journal, start: datetime, end: datetime) -> str:
    """A sentence on any hand-backs. They can explain a violation: a PLC keeps no start limit."""
    if not (hand_backs := _hand_backs(journal, start, end)):
        return ""
    first, count = hand_backs[0], len(hand_backs)
    often = "once," if count == 1 else f"{count} times, first"
    return (
        f" mpcd handed the pumps back to the PLC {often}"
        f" on {first.time.astimezone(site.calendar.zone):%Y-%m-%d at %H:%M}:"
        f" {first.fields['reason']}. What the PLC then did counts as mpcd's."
    )


def _counts(journal: Journal, start: datetime, end: datetime) -> dict[str, int]:
    cycles, writes = (journal.read([kind], start, end) for kind in ("cycle", "write"))
    replans = sum(record.fields["trigger"] not in ON_SCHEDULE for record in cycles)
    return {
        "cycles": len(cycles) - replans,
        "replans": replans,
        "failed_cycles": sum(not record.fields["ok"] for record in cycles),
        "setpoints_written": sum(record.fields["ok"] for record in writes),
        "hand_backs": len(_hand_backs(journal, start, end)),
    }


def _forecast_m3h(site: Site, problem: Problem, journal: Journal, end: datetime) -> Profile:
    """Each step's demand, as it was forecast when that step began."""
    first = site.calendar.step_start(problem.start, site.step_s)
    m3h = np.full_like(problem.step_demand_m3, np.nan)
    for record in journal.read(["forecast"], first, end):
        step = int((record.time - first).total_seconds()) // site.step_s
        m3h[step, site.plant.zone_names.index(record.name)] = record.fields["demand_m3h"][0]
    return Profile(problem.edges_s, m3h)
