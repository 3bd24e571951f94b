"""Several methods' plans for one problem, best first."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpcd.report.comparison import Comparison
from mpcd.report.operation import Operation

_SHARED = "site", "start", "hours", "currency", "note"
_FIGURES = "cost", "refill_cost", "saving", "saving_percent", "kwh", "peak_kw", "seconds"
_COLUMNS = {
    "Cost": "Cost",
    "Cost at equal levels": "At equal levels",
    "Peak, kW": "Peak, kW",
    "Starts": "Starts",
    "Limits broken": "Limits broken",
}


@dataclass(frozen=True)
class Ranking:
    results: Mapping[str, Comparison]
    declined: Mapping[str, str]
    """Why a method made no plan."""

    @cached_property
    def ranked(self) -> dict[str, Comparison]:
        """By the bill, which is what methods minimise; a plan that breaks a limit comes last."""

        def rank(method: str) -> tuple[bool, float]:
            outcome = self.results[method].outcome
            return bool(outcome.violations), round(outcome.cost, 2)

        return {method: self.results[method] for method in sorted(self.results, key=rank)}

    @property
    def best(self) -> Comparison:
        return next(iter(self.ranked.values()))

    @property
    def headline(self) -> str:
        if self.best.outcome.violations:
            return "Every plan breaks a limit."
        return f"{next(iter(self.ranked))} is cheapest: {self.best.headline}, at equal levels."

    @property
    def remarks(self) -> Iterator[str]:
        for method, result in self.ranked.items():
            if result.facts["planner"] == "level" != method:
                yield f"{method} found nothing in its time, so level control stands in."
            if broken := result.outcome.violations:
                more = f", and {len(broken) - 1} more" * (len(broken) > 1)
                yield f"{method}: {broken[0].message}{more}."
        yield from (f"Not run: {reason}." for reason in self.declined.values())

    def rows(self) -> Iterator[list[str]]:
        """The headings, each method, and the baseline."""
        best = self.best

        def figures(operation: Operation) -> list[str]:
            column = operation.column(best.problem, best.refill(operation))
            return [column[label] for label in _COLUMNS]

        yield [best.site.file.site.currency, *_COLUMNS.values(), "Saving", "Seconds"]
        for method, result in self.ranked.items():
            percent, seconds = result.saving_on(result.rival)[1], result.facts["seconds"]
            yield [method, *figures(result.ours), f"{percent:.1f}%", f"{seconds:.2f}"]
        yield [best.local.heading, *figures(best.local), "", ""]

    def records(self) -> Iterator[list[object]]:
        yield ["method", *_FIGURES, "starts", "limits_broken"]
        for one in self.summary()["methods"]:
            counts = sum(one["starts"].values()), len(one["violations"])
            yield [one["method"], *(one[key] for key in _FIGURES), *counts]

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
