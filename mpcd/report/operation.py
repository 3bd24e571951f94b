"""One way of running the pumps, as a column of a comparison."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mpcd.report.quality import quality_column, quality_figures
from mpcd.report.supply import Supply
from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_models.billing.carbon import emissions_kg
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.quality.chlorine import Quality

UNSERVED = "Unserved"


@dataclass(frozen=True)
class Operation:
    key: str
    """Its name in JSON and CSV."""
    label: str
    outcome: Outcome
    surplus_m3: Floats | float = 0.0
    """By tank: water that the model pumped and billed, but that the recorded levels do not show."""
    quality: Quality | None = None

    @property
    def heading(self) -> str:
        return self.label if self.label == "mpcd" else self.label.capitalize()

    @property
    def end_m3(self) -> Floats:
        return np.asarray(self.outcome.trajectory.volume_m3[-1] + self.surplus_m3)

    @property
    def mean_price(self) -> float:
        return self.cost_of("energy") / (self.outcome.kwh or np.inf)

    def cost_of(self, kind: str) -> float:
        return sum(charge.cost for charge in self.outcome.bill if charge.kind == kind)

    def lowest_reserves(self, problem: Problem) -> dict[str, float]:
        """By tank: the least that it holds, as a percentage of its maximum."""
        percent = 100 * self.outcome.trajectory.volume_m3.min(axis=0) / problem.plant.max_m3
        return dict(zip(problem.plant.tank_names, percent.clip(0).tolist(), strict=True))

    def column(self, problem: Problem, refill: float, supply: Supply, site: Site) -> dict[str, str]:
        """Its figures as text, by their labels. `refill` is the cost of restoring the levels."""
        outcome, units, level = self.outcome, site.units, Display(site).level
        kg = emissions_kg(problem.meters, outcome.trajectory)
        column = {
            "Cost": f"{outcome.cost:,.2f}",
            "Cost to restore the starting levels": f"{refill:+,.2f}",
            "Cost at equal levels": f"{outcome.cost + refill:,.2f}",
            "Energy, kWh": f"{outcome.kwh:,.0f}",
            "Mean price per kWh": f"{self.mean_price:,.4f}",
            **({} if kg is None else {"Emissions, kg CO2": f"{kg:,.0f}"}),
            "Peak, kW": f"{outcome.peak_kw:,.0f}",
            "Starts": str(sum(outcome.starts.values())),
        }
        if len(outcome.starts) > 1:
            column |= {f"Starts of {pump}": str(n) for pump, n in outcome.starts.items()}
        for name, m3 in zip(problem.plant.tank_names, outcome.trajectory.volume_m3.T, strict=True):
            column[f"Levels of {name}"] = f"{level(name, m3.min())} to {level(name, m3.max())}"
        for name, percent in self.lowest_reserves(problem).items():
            column[f"Lowest reserve of {name}"] = f"{percent:.0f}%"
        for name, hours in supply.tanks.items():
            column[f"Hours of supply in {name}, lowest"] = f"{hours.lowest:.1f}"
            column[f"Hours of supply in {name}, typical"] = f"{hours.typical:.1f}"
        if unserved := supply.unserved:
            lacking = f"{units.figure('volume', unserved.m3)} in {unserved.hours:.1f} h"
            column[f"{UNSERVED}, {units.volume}"] = lacking if unserved.hours else "0"
        column |= quality_column(self.quality) if self.quality else {}
        return column | {"Limits broken": str(len(outcome.violations))}

    def figures(self, problem: Problem, refill: float, supply: Supply) -> dict[str, Any]:
        """Its figures for `--json`."""
        outcome, reserves, unserved = self.outcome, self.lowest_reserves(problem), supply.unserved
        tanks, volumes_m3 = {}, outcome.trajectory.volume_m3.round(1).T.tolist()
        for name, m3 in zip(problem.plant.tank_names, volumes_m3, strict=True):
            hours = supply.tanks.get(name)
            tanks[name] = {
                "start_m3": m3[0],
                "end_m3": m3[-1],
                "lowest_m3": min(m3),
                "highest_m3": max(m3),
                "lowest_reserve_percent": round(reserves[name], 1),
                "supply_hours": hours and {k: round(h, 2) for k, h in hours._asdict().items()},
            }
        kg = emissions_kg(problem.meters, outcome.trajectory)
        return {
            "cost": round(outcome.cost, 2),
            "violations": [violation.message for violation in outcome.violations],
            "refill_cost": round(refill, 2),
            "kwh": round(outcome.kwh, 1),
            **({} if kg is None else {"emissions_kg": round(kg, 1)}),
            "peak_kw": round(outcome.peak_kw, 1),
            "starts": outcome.starts,
            "lowest_reserve_percent": round(min(reserves.values()), 1),
            "unserved_m3": round(unserved.m3, 1) if unserved else None,
            "unserved_hours": round(unserved.hours, 2) if unserved else None,
            **({"quality": quality_figures(self.quality)} if self.quality else {}),
            "bill": [asdict(charge) for charge in outcome.bill],
            "tanks": tanks,
        }
