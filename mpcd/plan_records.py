"""What the journal and the log say about a plan."""

import json
import logging
from collections.abc import Iterator

from mpcd.site.site import Site
from mpcd_adapters.journal import Record
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem
from mpcd_models.schedule import running

log = logging.getLogger(__name__)


def plan_records(
    site: Site, problem: Problem, plan: Plan, outcome: Outcome, solve_s: float
) -> Iterator[Record]:
    start, edges_s, plant = problem.start, problem.edges_s, problem.plant
    fields = {
        "planner": plan.planner,
        "mode": site.control.mode,
        "solve_s": solve_s,
        "gap": plan.gap,
        "cost": outcome.cost,
        "violations": len(outcome.violations),
        "broken": "; ".join(violation.message for violation in outcome.violations),
        "events": json.dumps(list(plan.schedule.events())),
    }
    yield Record(start, "plan", "", fields)
    volume_m3 = outcome.trajectory.volume_at(edges_s)
    for kind, key, names, values in (
        ("planned_tank", "volume_m3", plant.tank_names, volume_m3),
        ("planned_pump", "setting", plan.schedule.links, plan.schedule.settings.mean_over(edges_s)),
        ("price", "per_kwh", [s.name for s in plant.stations], problem.prices.mean_over(edges_s)),
    ):
        for name, column in zip(names, values.T, strict=True):
            series = {"offsets_s": edges_s[: len(column)].tolist(), key: column.round(6).tolist()}
            yield Record(start, kind, name, series)


def log_plan(site: Site, plan: Plan, outcome: Outcome, solve_s: float) -> None:
    log.info(
        "%s %s; planned cost %.2f %s over %.0f h (%s, %.1f s)",
        "run" if site.control.mode == "control" else "advice: run",
        ", ".join(sorted(running(plan.schedule.at(0)).difference(site.plant.valves))) or "no pump",
        outcome.cost,
        site.file.site.currency,
        site.control.horizon / 3600,
        plan.planner,
        solve_s,
    )
    for violation in outcome.violations:
        log.warning("even in the best plan, %s", violation.message)
