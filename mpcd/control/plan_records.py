"""What the journal and the log say about a plan."""

import json
import logging
from collections.abc import Iterator

import numpy as np

from mpcd.site.site import Site
from mpcd_adapters.journal import Record
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import HOUR_S, Floats, Profile
from mpcd_models.schedule import running

log = logging.getLogger(__name__)

_HOURS = "hours", "planned_lowest_hours", "planned_typical_hours"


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

    def ahead(kind: str, name: str, fixed: dict[str, float], **series: Floats) -> Record:
        lists = {key: values.round(6).tolist() for key, values in series.items()}
        offsets_s = edges_s[: max(map(len, lists.values()))].tolist()
        return Record(start, kind, name, {"offsets_s": offsets_s, **lists, **fixed})

    run = outcome.trajectory
    for tank, volume_m3, margin_m3 in zip(
        plant.tanks, run.volume_at(edges_s).T, problem.margin_m3.tolist(), strict=True
    ):
        fill, margin = (volume_m3 - tank.min_m3) / tank.band_m3, margin_m3 / tank.band_m3
        yield ahead("planned_tank", tank.name, {"margin": margin}, volume_m3=volume_m3, fill=fill)
    hours = site.storage.hours(problem.demand_m3h, edges_s, run.volume_at(edges_s)).round(2).T
    for k in np.flatnonzero(plant.has_customers(problem.step_demand_m3)).tolist():
        figures = map(float, (hours[k, 0], hours[k].min(), np.median(hours[k])))
        yield Record(start, "supply", plant.tank_names[k], dict(zip(_HOURS, figures, strict=True)))
    settings = plan.schedule.settings.mean_over(edges_s)
    for link, setting in zip(plan.schedule.links, settings.T, strict=True):
        yield ahead("planned_pump", link, {}, setting=setting)
    for station, per_kwh in zip(plant.stations, problem.prices.mean_over(edges_s).T, strict=True):
        yield ahead("price", station.name, {}, per_kwh=per_kwh)
    spent = run.power_kw * problem.prices.mean_over(run.edges_s)
    totals = np.column_stack([run.power_kw.sum(axis=1), spent.sum(axis=1)])
    power_kw, cost_per_h = Profile(run.edges_s, totals).mean_over(edges_s).T
    yield ahead("planned_energy", "", {}, power_kw=power_kw, cost_per_h=cost_per_h)


def log_plan(site: Site, plan: Plan, outcome: Outcome, solve_s: float) -> None:
    log.info(
        "%s %s; planned cost %.2f %s over %.0f h (%s, %.1f s)",
        "run" if site.control.mode == "control" else "advice: run",
        ", ".join(sorted(running(plan.schedule.at(0)).difference(site.plant.valves))) or "no pump",
        outcome.cost,
        site.file.site.currency,
        site.control.horizon / HOUR_S,
        plan.planner,
        solve_s,
    )
    for violation in outcome.violations:
        log.warning("even in the best plan, %s", violation.message)
