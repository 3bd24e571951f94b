"""One way of running the pumps, as a column of a comparison."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mpcd.report.quality import quality_column, quality_figures
from mpcd.site.units import Units
from mpcd_models.billing.carbon import emissions_kg
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.quality.chlorine import Quality


@dataclass(frozen=True)
class Operation:
    key: str
    """In JSON and CSV."""
    label: str
    outcome: Outcome
    surplus_m3: Floats | float = 0.0
    """Water that its bill paid for, but that its levels do not show."""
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

    def lowest_reserve(self, problem: Problem) -> tuple[float, str]:
        """The least that any tank holds, in percent of its most, and that tank."""
        percent = 100 * self.outcome.trajectory.volume_m3.min(axis=0) / problem.plant.max_m3
        return max(float(percent.min()), 0.0), problem.plant.tank_names[percent.argmin()]

    def column(self, problem: Problem, refill: float, units: Units) -> dict[str, str]:
        outcome, volumes_m3 = self.outcome, self.outcome.trajectory.volume_m3.T
        kg = emissions_kg(problem.meters, outcome.trajectory)
        return {
            "Cost": f"{outcome.cost:,.2f}",
            "Cost to restore the starting levels": f"{refill:+,.2f}",
            "Cost at equal levels": f"{outcome.cost + refill:,.2f}",
            "Energy, kWh": f"{outcome.kwh:,.0f}",
            "Mean price per kWh": f"{self.mean_price:,.4f}",
            **({} if kg is None else {"Emissions, kg CO2": f"{kg:,.0f}"}),
            "Peak, kW": f"{outcome.peak_kw:,.0f}",
            "Lowest reserve": "{:.0f}%".format(*self.lowest_reserve(problem)),
            "Starts": str(sum(outcome.starts.values())),
            **{
                f"Range of {name}, {units.volume}": " to ".join(
                    units.figure("volume", m3) for m3 in (volume.min(), volume.max())
                )
                for name, volume in zip(problem.plant.tank_names, volumes_m3, strict=True)
            },
            **(quality_column(self.quality) if self.quality else {}),
            "Limits broken": str(len(outcome.violations)),
        }

    def figures(self, problem: Problem, refill: float) -> dict[str, Any]:
        outcome = self.outcome
        volumes = zip(problem.plant.tank_names, outcome.trajectory.volume_m3.T, strict=True)
        kg = emissions_kg(problem.meters, outcome.trajectory)
        return {
            "cost": round(outcome.cost, 2),
            "violations": [violation.message for violation in outcome.violations],
            "refill_cost": round(refill, 2),
            "kwh": round(outcome.kwh, 1),
            **({} if kg is None else {"emissions_kg": round(kg, 1)}),
            "peak_kw": round(outcome.peak_kw, 1),
            "starts": outcome.starts,
            "lowest_reserve_percent": round(self.lowest_reserve(problem)[0], 1),
            **({"quality": quality_figures(self.quality)} if self.quality else {}),
            "bill": [asdict(charge) for charge in outcome.bill],
            "tanks": {
                name: {"start_m3": v[0], "end_m3": v[-1], "lowest_m3": min(v), "highest_m3": max(v)}
                for name, volume_m3 in volumes
                for v in [volume_m3.round(1).tolist()]
            },
        }
