"""A schedule beside level control, on the same plant and demand."""

from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np

from mpcd.simulator import SimulatedPlant
from mpcd.site.site import Site
from mpcd_adapters.journal import ON_SCHEDULE, Journal
from mpcd_models.evaluate import Outcome, evaluate, judge, refill_cost
from mpcd_models.planners import level_control
from mpcd_models.problem import Past, Problem, Rules
from mpcd_models.profile import DAY_S, HOUR_S, Profile


@dataclass(frozen=True)
class Comparison:
    site: Site
    title: str
    note: str
    """What the figures rest on."""
    problem: Problem
    outcome: Outcome
    baseline: Outcome
    facts: dict[str, Any]
    forecast_m3h: Profile | None = None
    """Each step as forecast at its start."""

    @cached_property
    def refill(self) -> tuple[float, float]:
        """For mpcd and for level control. Without it, a drained tank would count as a saving."""
        reference = self.baseline if self.baseline.kwh else self.outcome
        ours, theirs = (refill_cost(self.problem, o, reference) for o in self.outcomes)
        return ours, theirs

    @property
    def outcomes(self) -> tuple[Outcome, Outcome]:
        return self.outcome, self.baseline

    @property
    def saving(self) -> float:
        return self.baseline.cost + self.refill[1] - self.outcome.cost - self.refill[0]

    @property
    def saving_percent(self) -> float:
        whole = abs(self.baseline.cost + self.refill[1])
        return 100 * self.saving / whole if whole else 0.0

    @property
    def period(self) -> str:
        start = self.problem.start.astimezone(self.site.calendar.zone)
        since = f"{start:%H:%M}" if self.site.is_bare_model else f"{start:%a %Y-%m-%d %H:%M}"
        return f"{self.problem.duration_s / HOUR_S:g} h from {since}"

    @property
    def rival(self) -> str:
        return "own controls" if self.site.network else "level control"

    @property
    def remarks(self) -> list[str]:
        """What a reader should know before trusting the figures."""
        network, remarks = self.site.network, []
        if not self.problem.prices.values.any():
            remarks.append("Every price is 0, so the schedule uses as little energy as it can.")
        if network and network.orphans:
            links = ", ".join(network.orphans)
            remarks.append(
                f"Rules that operate {links} also operate pumps, and are replaced whole."
            )
        if not self.baseline.kwh:
            remarks.append(f"No pump runs under {self.rival}, so there is no saving to measure.")
        return remarks

    @property
    def saving_sources(self) -> dict[str, float]:
        """Parts that add up to the saving."""
        ours, theirs = (sum(c.cost for c in o.bill if c.item == "starts") for o in self.outcomes)
        hours = (_mean_price(self.baseline) - _mean_price(self.outcome)) * self.outcome.kwh
        energy = self.saving - hours - (theirs - ours)
        parts = {"price": hours, "energy": energy}
        return parts | ({"starts": theirs - ours} if ours or theirs else {})

    @property
    def explanation(self) -> str:
        words = {"price": "the hours chosen", "energy": "the energy used", "starts": "starts"}
        parts = (
            f"{amount:+,.2f} from {words[cause]}" for cause, amount in self.saving_sources.items()
        )
        return f"The saving is {' and '.join(parts)}."

    @property
    def headline(self) -> str:
        amount = f"{abs(self.saving):,.2f} {self.site.file.site.currency}".strip()
        than = "less" if self.saving >= 0 else "more"
        return f"{amount} ({abs(self.saving_percent):.1f}%) {than} than {self.rival}"

    def rows(self) -> list[tuple[str, str, str]]:
        """A label, mpcd's figure and level control's."""

        def column(outcome: Outcome, refill: float) -> dict[str, str]:
            volume_m3 = outcome.trajectory.volume_m3
            return {
                "Cost": f"{outcome.cost:,.2f}",
                "Cost to restore the starting levels": f"{refill:+,.2f}",
                "Cost at equal levels": f"{outcome.cost + refill:,.2f}",
                "Energy, kWh": f"{outcome.kwh:,.0f}",
                "Mean price per kWh": f"{_mean_price(outcome):,.4f}",
                "Peak, kW": f"{outcome.peak_kw:,.0f}",
                "Starts": str(sum(outcome.starts.values())),
                **{
                    f"Range of {name}, m3": f"{volume.min():,.0f} to {volume.max():,.0f}"
                    for name, volume in zip(self.problem.plant.tank_names, volume_m3.T, strict=True)
                },
                "Limits broken": str(len(outcome.violations)),
            }

        ours, theirs = map(column, self.outcomes, self.refill)
        return [(label, ours[label], theirs[label]) for label in ours]

    def summary(self) -> dict[str, Any]:
        ours, theirs = map(self._figures, self.outcomes, self.refill)
        return {
            "site": self.site.name,
            "start": self.problem.start.astimezone(self.site.calendar.zone).isoformat(),
            "hours": self.problem.duration_s / HOUR_S,
            "currency": self.site.file.site.currency,
            "note": " ".join([self.note, *self.remarks]),
            **ours,
            **self.facts,
            "baseline": theirs,
            "saving": round(self.saving, 2),
            "saving_percent": round(self.saving_percent, 2),
            "saving_from": {cause: round(part, 2) for cause, part in self.saving_sources.items()},
        }

    def _figures(self, outcome: Outcome, refill: float) -> dict[str, Any]:
        volumes = zip(self.problem.plant.tank_names, outcome.trajectory.volume_m3.T, strict=True)
        return {
            "cost": round(outcome.cost, 2),
            "cost_per_day": round(outcome.cost * DAY_S / self.problem.duration_s, 2),
            "violations": [violation.message for violation in outcome.violations],
            "refill_cost": round(refill, 2),
            "kwh": round(outcome.kwh, 1),
            "peak_kw": round(outcome.peak_kw, 1),
            "starts": outcome.starts,
            "bill": [asdict(charge) for charge in outcome.bill],
            "tanks": {
                name: {"start_m3": v[0], "end_m3": v[-1], "lowest_m3": min(v), "highest_m3": max(v)}
                for name, volume_m3 in volumes
                for v in [volume_m3.round(1).tolist()]
            },
        }


def _mean_price(outcome: Outcome) -> float:
    return sum(c.cost for c in outcome.bill if c.item == "energy") / (outcome.kwh or np.inf)


def _free_end(problem: Problem) -> Problem:
    return replace(problem, end_m3=np.full_like(problem.end_m3, -np.inf))


def under_level_control(problem: Problem) -> Outcome:
    """Level control is held to the tanks' limits alone: it knows no other rule."""
    stations = tuple(replace(s, min_run_s=0, min_rest_s=0) for s in problem.plant.stations)
    plant = replace(problem.plant, stations=stations)
    free = replace(_free_end(problem), plant=plant, rules=Rules(grid_s=1))
    if problem.hydraulics:
        from mpcd_models.hydraulics.run import run_own_controls  # other sites need no EPANET

        return judge(free, *run_own_controls(free))
    return evaluate(free, level_control.plan(free).schedule)


def closed_loop(
    site: Site, title: str, note: str, plant: SimulatedPlant, journal: Journal
) -> Comparison:
    """What the pumps did under the daemon, judged on the true demand."""
    problem = replace(plant.problem, past=Past(running=frozenset()))
    start, end = problem.start, problem.start + timedelta(seconds=problem.duration_s)
    cycles, writes = (journal.read([kind], start, end) for kind in ("cycle", "write"))
    replans = sum(record.fields["trigger"] not in ON_SCHEDULE for record in cycles)
    facts = {
        "cycles": len(cycles) - replans,
        "replans": replans,
        "failed_cycles": sum(not record.fields["ok"] for record in cycles),
        "setpoints_written": sum(record.fields["ok"] for record in writes),
    }
    first = site.calendar.step_start(start, site.step_s)
    forecast_m3h = np.full_like(problem.step_demand_m3, np.nan)
    for record in journal.read(["forecast"], first, end):
        step = int((record.time - first).total_seconds()) // site.step_s
        forecast_m3h[step, site.plant.zone_names.index(record.name)] = record.fields["demand_m3h"][
            0
        ]
    outcome, baseline = judge(_free_end(problem), *plant.operation()), under_level_control(problem)
    forecast = Profile(problem.edges_s, forecast_m3h)
    return Comparison(site, title, note, problem, outcome, baseline, facts, forecast)
