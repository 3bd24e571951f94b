"""What a month has saved, in figures and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from mpcd.report.comparison import Comparison

_OF_PLANS = "saving_withheld", "remedies", "saving_against"
_OF_MISSED = "hours", "saving", "saving_percent", "saving_kwh"
_OF_BOTH = "cost", "refill_cost", "kwh", "peak_kw", "starts", "lowest_reserve_percent"
_OF_THE_MONTH = "month", "hours", "saving", "saving_percent", "saving_low", "saving_high"


class PumpLine(NamedTuple):
    pump: str
    first_kwh_per_m3: float
    change: float
    """The rise in its energy per m3 under like conditions, as a share."""
    worn: bool
    loss_per_year: float
    power_measured: bool


@dataclass(frozen=True)
class Statement:
    result: Comparison
    month: str
    drawn_range: tuple[float, float]
    """The 95% range of the saving, from the model's errors."""
    share_in_control: float
    baseline_error: float | None
    """The share by which the simulated baseline was dearer, while the PLC had the pumps."""
    missed: Comparison | None
    """A replay of the time in which the PLC had the pumps."""
    health: Sequence[PumpLine]

    @property
    def saving_range(self) -> tuple[float, float]:
        saving = self.result.saving
        return min(self.drawn_range[0], saving), max(self.drawn_range[1], saving)

    def _amount(self, amount: float) -> str:
        unit = self.result.site.file.site.currency if self.result.priced else "kWh"
        return f"{amount:z,.0f} {unit}".strip()

    @property
    def headline(self) -> str:
        if not self.share_in_control:
            return "No saving: mpcd did not have the pumps."
        return f"{self.result.headline}{self.result.basis}."

    @property
    def sentences(self) -> Iterator[str]:
        low, high = self.saving_range
        if self.share_in_control:
            yield (
                f"By the model's errors, the saving lies between {low:z,.0f} and"
                f" {self._amount(high)}. mpcd had the pumps for {self.share_in_control:.1%}"
                " of the time."
            )
        if self.baseline_error is not None:
            yield (
                "While the PLC had the pumps, the simulated baseline was"
                f" {self.baseline_error:+.1%} off their real cost."
            )
        if self.missed:
            hours = self.missed.duration_s // 3600
            yield f"Missed: replayed on those {hours} h, mpcd comes to {self.missed.headline}."

    @property
    def health_words(self) -> str:
        worn = [line for line in self.health if line.worn]
        if not self.health:
            return "Pump health needs flow meters, and five weeks of readings."
        words = [
            f"{line.pump} needs {line.change:.1%} more energy per m3 than in its first weeks,"
            f" which costs {self._amount(line.loss_per_year)} a year."
            for line in worn
        ] or ["No pump is worse than in its first weeks."]
        if len(worn) == len(self.health) > 1:
            words.append("Since all have lost, check the flow meters too.")
        if untold := set(self.result.problem.plant.pumps) - {line.pump for line in self.health}:
            words.append(f"Too little is known of {', '.join(sorted(untold))}.")
        if not all(line.power_measured for line in self.health):
            words.append("Where power is not measured, only a loss of flow shows.")
        return " ".join(words)

    def health_rows(self) -> Iterator[list[str]]:
        units = self.result.site.units
        yield ["Pump", f"First weeks, kWh/{units.volume}", "Now", "Change", "Loss a year"]
        for line in self.health:
            first = line.first_kwh_per_m3 / units.per("volume")
            figures = f"{first:,.4g}", f"{first * (1 + line.change):,.4g}", f"{line.change:+.1%}"
            yield [line.pump, *figures, f"{line.loss_per_year:,.0f}" if line.worn else ""]

    def summary(self) -> dict[str, Any]:
        low, high = self.saving_range
        summary = {k: v for k, v in self.result.summary().items() if k not in _OF_PLANS}
        missed = self.missed and self.missed.summary()
        return summary | {
            "month": self.month,
            "saving_low": round(low, 2),
            "saving_high": round(high, 2),
            "share_in_control": round(self.share_in_control, 4),
            "baseline_error_percent": self.baseline_error and round(100 * self.baseline_error, 2),
            "missed": missed and {key: missed[key] for key in _OF_MISSED},
            "left_out": self.result.left_out_lines,
            "pump_health": [
                {
                    "pump": line.pump,
                    "first_kwh_per_m3": round(line.first_kwh_per_m3, 4),
                    "change_percent": round(100 * line.change, 2),
                    "worn": line.worn,
                    "loss_per_year": round(line.loss_per_year, 2),
                }
                for line in self.health
            ],
        }

    def rows(self) -> Iterator[Sequence[object]]:
        """The rows of `--csv`."""
        summary = self.summary()
        both = [
            own | {"starts": sum(own["starts"].values())} for own in (summary, summary["baseline"])
        ]
        yield "figure", "as run", "baseline"
        for key in (key for key in (*_OF_BOTH, "emissions_kg") if key in summary):
            yield key, *(own[key] for own in both)
        for name in summary["tanks"]:
            tanks = [own["tanks"][name] for own in both]
            yield f"{name} lowest_reserve_percent", *(t["lowest_reserve_percent"] for t in tanks)
            for key in tanks[0]["supply_hours"] or ():
                yield f"{name} {key} supply_hours", *(t["supply_hours"][key] for t in tanks)
        yield from ((key, summary[key], "") for key in (*_OF_THE_MONTH, "share_in_control"))
        yield from ((f"missed {k}", value, "") for k, value in (summary["missed"] or {}).items())
        for own, key in product(summary["pump_health"], ("change_percent", "loss_per_year")):
            yield f"{own['pump']} {key}", own[key], ""
