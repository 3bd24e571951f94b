"""Several methods' plans for one problem, best first."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpcd.report.comparison import FIGURES, Comparison
from mpcd.report.operation import Operation
from mpcd.report.quality import AGE, LOWEST, WEIGHTED
from mpcd_models.rules.priorities import severity

_SHARED = "site", "start", "hours", "currency", "note"
_FIGURES = *FIGURES, "seconds"
_COLUMNS = {
    "Cost": "Cost",
    "Cost at equal levels": "At equal levels",
    "Peak, kW": "Peak, kW",
    "Starts": "Starts",
    "Limits broken": "Limits broken",
}
_QUALITY_COLUMNS = {LOWEST: "Lowest chlorine", WEIGHTED: "Weighted chlorine", AGE: "Mean age, h"}
_QUALITY_FIGURES = "lowest_chlorine_mg_l", "weighted_chlorine_mg_l", "mean_age_h"


@dataclass(frozen=True)
class Ranking:
    results: Mapping[str, Comparison]
    declined: Mapping[str, str]
    """By method: why it made no plan."""

    @cached_property
    def ranked(self) -> dict[str, Comparison]:
        """Best first: by the gravity of the limits broken, and then by the bill."""

        def rank(method: str) -> tuple[tuple[int, ...], float, float]:
            outcome = self.results[method].outcome
            kwh = 0 if self.priced else outcome.kwh
            return severity(outcome.violations), round(outcome.cost, 2), kwh

        return {method: self.results[method] for method in sorted(self.results, key=rank)}

    @property
    def best(self) -> Comparison:
        return next(iter(self.ranked.values()))

    @property
    def headline(self) -> str:
        if self.best.outcome.violations:
            return "Every plan breaks a limit."
        least = "has the lowest bill" if self.priced else "uses the least energy"
        return f"{next(iter(self.ranked))} {least}: {self.best.headline}{self.best.basis}."

    @property
    def priced(self) -> bool:
        return any(result.priced for result in self.results.values())

    @property
    def remarks(self) -> Iterator[str]:
        for method, result in self.ranked.items():
            if result.facts["planner"] == "level" != method:
                yield f"{method} found nothing as safe as level control, which stands in."
            if broken := result.outcome.violations:
                more = f", and {len(broken) - 1} more" * (len(broken) > 1)
                yield f"{method}: {result.site.units.restated(broken[0].message)}{more}."
        yield from (f"Not run: {reason}." for reason in self.declined.values())

    def rows(self) -> Iterator[list[str]]:
        """The headings, each method, and the baseline."""
        best = self.best
        columns = _COLUMNS | (_QUALITY_COLUMNS if best.qualities else {})

        def figures(operation: Operation) -> list[str]:
            column = best.column(operation)
            return [column[label] for label in columns]

        yield [best.site.file.site.currency, *columns.values(), "Saving", "Seconds"]
        for method, result in self.ranked.items():
            percent, seconds = result.saving_on(result.reference)[1], result.facts["seconds"]
            saving = "none" if result.withheld(result.reference) else f"{percent:.1f}%"
            yield [method, *figures(result.ours), saving, f"{seconds:.2f}"]
        yield [best.local.heading, *figures(best.local), "", ""]

    def records(self) -> Iterator[list[object]]:
        """The rows of `--csv`."""
        more = _QUALITY_FIGURES if self.best.qualities else ()
        yield ["method", *_FIGURES, "starts", "limits_broken", *more]
        for one in self.summary()["methods"]:
            counts = sum(one["starts"].values()), len(one["violations"])
            quality = (one["quality"][key] for key in more)
            yield [one["method"], *(one[key] for key in _FIGURES), *counts, *quality]

    def summary(self) -> dict[str, Any]:
        best = self.best.summary()
        baseline = {k: v for k, v in best["baseline"].items() if not k.startswith("saving")}
        methods = [
            {"method": method}
            | {k: v for k, v in result.summary().items() if k not in (*_SHARED, "baseline")}
            for method, result in self.ranked.items()
        ]
        shared = {key: best[key] for key in _SHARED}
        return shared | {"methods": methods, "declined": self.declined, "baseline": baseline}
