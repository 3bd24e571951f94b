"""mpcd's operation beside others on the same plant and demand, and the saving between them."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from mpcd.report.accuracy import ModelAccuracy
from mpcd.report.operation import UNSERVED, Operation
from mpcd.report.quality import search_figures, search_words, site_lines
from mpcd.report.remarks import remarks
from mpcd.report.safety import less_safe, remedies
from mpcd.report.stored_water import believable, on_the_bill, refill_surcharge
from mpcd.report.supply import Supply
from mpcd.report.timetable import run_rows
from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_models.billing.charge import Charge
from mpcd_models.evaluate import Outcome, judge, refill_cost
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Profile
from mpcd_models.quality.chlorine import Quality

if TYPE_CHECKING:
    from mpcd_models.quality.chlorine_search import Findings

FIGURES = "cost", "refill_cost", "saving", "saving_percent", "kwh", "peak_kw"
"""The keys of a summary that a table of many results shows."""
HIGHER_PEAK = 0.02
"""A peak that is higher by less than this share is not worth a remark."""


class ExcludedPeriod(NamedTuple):
    start: datetime
    end: datetime
    reason: str


@dataclass(frozen=True)
class Comparison:
    """The result of a plan, a replay or a month. Every report is written from one."""

    site: Site
    title: str
    note: str
    """Sentences on where the demand and the other inputs come from."""
    problem: Problem
    outcome: Outcome
    baseline: Outcome
    facts: dict[str, Any]
    """Further keys for the summary, such as the planner or the count of cycles."""
    forecast_m3h: Profile | None = None
    """Each step's demand, as it was forecast when that step began."""
    recorded: Operation | None = None
    foresight: Operation | None = None
    accuracy: ModelAccuracy | None = None
    qualities: Mapping[str, Quality] = field(default_factory=dict)
    """By the key of an operation."""
    quality_note: str = ""
    cap_note: str = ""
    """A sentence on what a cap on the peak would cost, where that has been worked out."""
    security_note: str = ""
    """A sentence on what the hours of supply cost, where that has been worked out."""
    findings: "Findings | None" = None
    parts: "tuple[Comparison, ...]" = ()
    """The stretches that it is joined from, if there are several."""
    left_out: tuple[ExcludedPeriod, ...] = ()
    label: str = "mpcd"
    """What `outcome` is called."""
    answer: str = ""
    """The answer to a what-if question."""
    repairs: tuple[str, ...] = ()
    """What was found wrong with the records, and what was done about it."""
    saving_range: tuple[float, float] | None = None
    """The 95% range of the saving on the recorded operation, from the model's errors."""

    @property
    def is_plan(self) -> bool:
        return "planner" in self.facts

    @property
    def timetable(self) -> list[list[str]]:
        start, schedule = self.problem.start, self.outcome.schedule
        return run_rows(self.site, start, schedule, 0, schedule.duration_s)

    @property
    def broken_lines(self) -> list[str]:
        return [Display(self.site).broken(self.problem.start, v) for v in self.outcome.violations]

    @property
    def lists(self) -> dict[str, list[str]]:
        """By heading: the overrides in force, and what was repaired or left out."""
        period, span = Display(self.site).period, (self.problem.start, self.problem.duration_s)
        overrides = [own for own in self.site.overrides if own.seconds(*span)]
        lists = {
            "Overrides": [f"{own.text}, {period(own.begins, own.ends)}" for own in overrides],
            "Repaired in the records": [self.site.units.restated(line) for line in self.repairs],
            "Left out": self.left_out_lines,
        }
        return {heading: lines for heading, lines in lists.items() if lines}

    @property
    def duration_s(self) -> int:
        """The time that is compared, without the periods left out."""
        return sum(part.duration_s for part in self.parts) or self.problem.duration_s

    @property
    def priced(self) -> bool:
        """Whether anything has a price. If not, as in most EPANET models, energy is compared."""
        return any([self.problem.prices.values.any(), *(o.outcome.cost for o in self.operations)])

    @cached_property
    def ours(self) -> Operation:
        return Operation("mpcd", self.label, self.outcome, quality=self.qualities.get("mpcd"))

    @cached_property
    def local(self) -> Operation:
        label = "own controls" if self.site.network else "level control"
        return Operation("baseline", label, self.baseline, quality=self.qualities.get("baseline"))

    @property
    def reference(self) -> Operation:
        """What the saving is measured from."""
        return self.recorded or self.local

    @property
    def operations(self) -> list[Operation]:
        return [o for o in (self.ours, self.recorded, self.local, self.foresight) if o]

    def refill(self, operation: Operation) -> float:
        """What it would cost to restore the starting levels, so that draining saves nothing."""
        if self.parts:
            own = ((part, o) for part in self.parts for o in part.operations)
            return sum(part.refill(o) for part, o in own if o.key == operation.key)
        usual = self.baseline if self.baseline.kwh else self.outcome
        cost = refill_cost(self.problem, operation.end_m3, usual)
        if operation is not self.local and operation is not self.recorded:
            reference = self.reference
            cost += refill_surcharge(self.problem, operation.outcome, reference.end_m3, usual)
            cost = believable(cost, operation.outcome, self.refill(reference), reference.outcome)
        return on_the_bill(cost, operation.outcome)

    def supply(self, operation: Operation) -> Supply:
        own = ((part, o) for part in self.parts or [self] for o in part.operations)
        runs = [(part.problem, o.outcome.trajectory) for part, o in own if o.key == operation.key]
        return Supply.of(self.site.storage, runs)

    def column(self, operation: Operation) -> dict[str, str]:
        """The operation's figures as text, by their labels."""
        refill, supply = self.refill(operation), self.supply(operation)
        return operation.column(self.problem, refill, supply, self.site)

    def saving_on(self, other: Operation) -> tuple[float, float]:
        """mpcd's saving at equal levels, as money and as a percentage. It may be negative."""
        ours, theirs = (o.outcome.cost + self.refill(o) for o in (self.ours, other))
        saving = min(theirs - ours, 0.0) if self.withheld(other) else theirs - ours
        return saving, 100 * saving / abs(theirs) if theirs else 0.0

    def energy_saving_on(self, other: Operation) -> tuple[float, float]:
        """mpcd's saving in kWh and as a percentage, with no correction for the levels."""
        saving = other.outcome.kwh - self.outcome.kwh
        saving = min(saving, 0.0) if self.withheld(other) else saving
        return saving, 100 * saving / other.outcome.kwh if other.outcome.kwh else 0.0

    @cached_property
    def saving(self) -> float:
        """On the reference operation: in money, or in kWh where nothing has a price."""
        return (self.saving_on if self.priced else self.energy_saving_on)(self.reference)[0]

    def money(self, amount: float) -> str:
        return f"{amount:,.2f} {self.site.file.site.currency}".strip()

    def _local(self, time: datetime) -> datetime:
        return time.astimezone(self.site.calendar.zone)

    def withheld(self, other: Operation) -> str | None:
        """Why no saving on `other` is claimed: a model that misfits, or a plan that is less safe.

        A closed loop has really happened, so its saving stands even if it was less safe.
        """
        if other is self.recorded and self.accuracy and self.accuracy.misfit:
            return self.accuracy.misfit
        broken = None if self.problem.past else less_safe(self.problem, self.outcome, other.outcome)
        return f"the plan is less safe than {other.label}: {broken.message}" if broken else None

    @property
    def remedies(self) -> list[str]:
        return [] if self.problem.past else [*remedies(self.problem, self.outcome, self.baseline)]

    @property
    def period(self) -> str:
        start = self._local(self.problem.start)
        since = f"{start:%H:%M}" if self.site.is_bare_model else f"{start:%a %Y-%m-%d %H:%M}"
        stretches = f" in {len(self.parts)} stretches" if self.parts else ""
        return f"{self.duration_s / HOUR_S:g} h{stretches} from {since}"

    @property
    def left_out_lines(self) -> list[str]:
        return [
            f"{self._local(start):%Y-%m-%d %H:%M} to {self._local(end):%Y-%m-%d %H:%M}: {why}"
            for start, end, why in self.left_out
        ]

    @property
    def raises_free_peak(self) -> bool:
        """Whether mpcd's peak is the higher one, under a tariff that does not charge for it."""
        charged, theirs_kw = self.problem.has_peak_charges, self.reference.outcome.peak_kw
        return not charged and 0 < (1 + HIGHER_PEAK) * theirs_kw < self.outcome.peak_kw

    @property
    def remarks(self) -> list[str]:
        return [remark for remark in remarks(self) if remark]

    @property
    def saving_sources(self) -> dict[str, float]:
        """The parts that add up to the saving, by their cause."""
        if self.withheld(self.reference):
            return {"price": 0.0, "energy": self.saving_on(self.reference)[0]}
        others = {}
        for kind in ("peak", "starts", "water", "export", "fixed"):
            ours, theirs = self.ours.cost_of(kind), self.reference.cost_of(kind)
            if ours != theirs or (ours and kind != "fixed"):
                others[kind] = theirs - ours
        hours = (self.reference.mean_price - self.ours.mean_price) * self.outcome.kwh
        others["stored_water"] = self.refill(self.reference) - self.refill(self.ours)
        rest = self.saving_on(self.reference)[0] - hours - sum(others.values())
        return {"price": hours, "energy": rest, **others}

    @property
    def explanation(self) -> str:
        if self.withheld(self.reference):
            return ""
        if not self.priced:
            return self._energy_at_equal_levels()
        words = {"price": "the hours chosen", "energy": "the energy used", "starts": "starts"}
        words |= {"peak": "peak charges", "water": "the sources used", "export": "export"}
        words |= {"stored_water": "the water left in store", "fixed": "minimum charges"}
        sign, sources = 1 if self.saving >= 0 else -1, self.saving_sources.items()
        *first, last = (f"{sign * amount:+z,.2f} from {words[cause]}" for cause, amount in sources)
        text = f"The {'saving' if sign > 0 else 'loss'} is {', '.join(first)} and {last}."
        if self.saving_range:
            low, high = self.saving_range
            text += f" By the model's errors, the saving lies between {low:z,.2f} and {high:z,.2f}."
        return text

    def _energy_at_equal_levels(self) -> str:
        """A sentence on the energy saved, corrected for levels as money is, at a price of 1."""
        if self.parts or self.recorded:
            return ""
        prices = self.problem.prices
        problem = replace(self.problem, prices=Profile(prices.edges_s, prices.values + 1))
        both = self.outcome, self.baseline
        ours, theirs = (judge(problem, each.schedule, each.trajectory) for each in both)
        at_one = replace(self, problem=problem, outcome=ours, baseline=theirs)
        kwh, percent = at_one.saving_on(at_one.local)
        side = "less" if kwh >= 0 else "more"
        return f"At equal levels it is {abs(kwh):,.0f} kWh ({abs(percent):.1f}%) {side}."

    def verdict(self, other: Operation) -> str:
        saving, percent = (self.saving_on if self.priced else self.energy_saving_on)(other)
        amount = self.money(abs(saving)) if self.priced else f"{abs(saving):,.0f} kWh"
        than = f"{'less' if saving >= 0 else 'more'} than {'the ' * (other is self.recorded)}"
        return f"{amount} ({abs(percent):.1f}%) {than}{other.label}"

    @property
    def headline(self) -> str:
        if reason := self.withheld(self.reference):
            return f"No saving is claimed, since {self.site.units.restated(reason)}"
        return "A loss: " * (self.tone == "loss") + self.verdict(self.reference)

    @property
    def tone(self) -> str:
        """The headline's colour: "saving", "loss" or "neutral"."""
        if self.withheld(self.reference) or abs(self.saving) < 0.005:
            return "neutral"
        return "saving" if self.saving > 0 else "loss"

    @property
    def basis(self) -> str:
        """The words that follow the headline, on whether it is corrected for levels."""
        if self.withheld(self.reference):
            return ""
        return ", at equal levels" if self.priced else ", before correcting for levels"

    def at_a_glance(self) -> Iterator[tuple[str, str, str]]:
        """Three rows of a label, mpcd's figure and the reference operation's."""

        def figures(operation: Operation) -> tuple[str, str, str]:
            outcome, tanks = operation.outcome, self.supply(operation).tanks
            tank = min(tanks, key=tanks.__getitem__, default=None)
            hours = f"{tanks[tank].lowest:.1f} h" if tank else "no demand"
            hours += f" ({tank})" * (len(tanks) > 1)
            cost = self.money(outcome.cost + self.refill(operation))
            first = cost if self.priced else f"{outcome.kwh:,.0f} kWh"
            return first, hours, f"{sum(outcome.starts.values()):,}"

        measure = "Cost at equal levels" if self.priced else "Energy"
        labels = measure, "Least supply in store", "Starts"
        return zip(labels, figures(self.ours), figures(self.reference), strict=True)

    @property
    def other_verdicts(self) -> str:
        others = [self.verdict(o) for o in self.operations[1:] if o is not self.reference]
        verb = "costs" if self.priced else "uses"
        return f"mpcd {verb} {' and '.join(others)}." if others else ""

    @property
    def search_account(self) -> tuple[str, str] | None:
        """What the search for chlorine found, in words and as lines of a site file."""
        found, zone = self.findings, self.site.calendar.zone
        return (search_words(found), "\n".join(site_lines(found, zone))) if found else None

    def rows(self) -> list[list[str]]:
        """The main table: in each row a label, and a figure for each of `operations`."""
        columns = [self.column(operation) for operation in self.operations]
        labels = [k for k in columns[0] if self.priced or not k.startswith(("Cost", "Mean price"))]
        # Unserved water has a row only if some operation has any.
        lacking = {k for c in columns for k, v in c.items() if k.startswith(UNSERVED) and v != "0"}
        labels = [*(k for k in labels[:-1] if not k.startswith(UNSERVED)), *lacking, labels[-1]]
        return [[label, *(column.get(label, "") for column in columns)] for label in labels]

    def bill_rows(self) -> Iterator[tuple[Charge, list[float]]]:
        """Each line of any operation's bill, with mpcd's quantity, and its cost in each."""
        bills = [
            {(c.subject, c.item, c.period): c for c in o.outcome.bill} for o in self.operations
        ]
        for key, charge in ChainMap(*bills).items():
            ours = bills[0].get(key) or replace(charge, quantity=0)
            yield ours, [bill[key].cost if key in bill else 0.0 for bill in bills]

    def _savings(self, other: Operation) -> dict[str, float]:
        saving, percent = self.saving_on(other)
        kwh = round(self.energy_saving_on(other)[0], 1)
        return {"saving": round(saving, 2), "saving_percent": round(percent, 2), "saving_kwh": kwh}

    def summary(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        found, zone = self.findings, self.site.calendar.zone
        figures = {}
        for o in self.operations:
            figures[o.key] = o.figures(self.problem, self.refill(o), self.supply(o))
            figures[o.key]["cost_per_day"] = round(o.outcome.cost * DAY_S / self.duration_s, 2)
        return {
            "site": self.site.name,
            "start": self._local(self.problem.start).isoformat(),
            "hours": self.duration_s / HOUR_S,
            "currency": self.site.file.site.currency,
            "note": " ".join([self.note, *self.repairs, *self.remarks]),
            **figures["mpcd"],
            **self.facts,
            **{o.key: figures[o.key] | self._savings(o) for o in self.operations[1:]},
            **self._savings(self.reference),
            **dict(zip(("saving_low", "saving_high"), self.saving_range or (), strict=False)),
            "saving_withheld": self.withheld(self.reference),
            "remedies": self.remedies,
            "broken_limits": self.broken_lines,
            "repairs": list(self.repairs),
            "saving_against": self.reference.key,
            "saving_from": {cause: round(part, 2) for cause, part in self.saving_sources.items()},
            **({"model_error": self.accuracy.figures()} if self.accuracy else {}),
            **({"chlorine_search": search_figures(found, zone)} if found else {}),
            **(self._stretches() if self.recorded else {}),
        }

    def _stretches(self) -> dict[str, list[dict[str, Any]]]:
        def iso(time: datetime) -> str:
            return self._local(time).isoformat()

        return {
            "stretches": [
                {"start": iso(part.problem.start), "hours": part.duration_s / HOUR_S}
                | part._savings(part.reference)
                for part in self.parts or [self]
            ],
            "left_out": [
                {"start": iso(start), "end": iso(end), "reason": reason}
                for start, end, reason in self.left_out
            ],
        }
