"""A schedule beside other ways of running the same plant through the same demand."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from mpcd.report.accuracy import ModelAccuracy
from mpcd.report.operation import UNSERVED, Operation
from mpcd.report.prices import unpublished
from mpcd.report.quality import search_figures, search_words, site_lines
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
"""The keys of a summary that go into a table of many."""
ROUGH_REFILL = 0.1
"""Of a cost. A larger correction for the water left in store makes the saving unsure."""
HIGHER_PEAK = 0.02
"""A peak that is higher by less than this share is not worth a remark."""


class ExcludedPeriod(NamedTuple):
    start: datetime
    end: datetime
    reason: str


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
    recorded: Operation | None = None
    foresight: Operation | None = None
    accuracy: ModelAccuracy | None = None
    qualities: Mapping[str, Quality] = field(default_factory=dict)
    """By the key of an operation."""
    quality_note: str = ""
    cap_note: str = ""
    """What a cap on the peak would cost, where that has been worked out."""
    security_note: str = ""
    """Likewise, what the hours of supply cost."""
    findings: "Findings | None" = None
    parts: "tuple[Comparison, ...]" = ()
    """The stretches that it is joined from, if there are several."""
    left_out: tuple[ExcludedPeriod, ...] = ()
    label: str = "mpcd"
    """Of `outcome`."""
    answer: str = ""
    """To a what-if question."""
    repairs: tuple[str, ...] = ()
    """What was found wrong with the records, and what was done about it."""
    saving_range: tuple[float, float] | None = None
    """On the recorded operation, by the model's errors."""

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
        """By heading: what was told to mpcd, repaired or left out."""
        period, start = Display(self.site).period, self.problem.start
        told = [
            f"{own.text}, {period(own.begins, own.ends)}"
            for own in self.site.overrides
            if own.seconds(start, self.problem.duration_s)
        ]
        repairs = [self.site.units.restated(line) for line in self.repairs]
        lists = {
            "Overrides": told,
            "Repaired in the records": repairs,
            "Left out": self.left_out_lines,
        }
        return {heading: lines for heading, lines in lists.items() if lines}

    @property
    def duration_s(self) -> int:
        """Without what is left out."""
        return sum(part.duration_s for part in self.parts) or self.problem.duration_s

    @property
    def priced(self) -> bool:
        """Most EPANET models have no prices, and their saving is then one of energy."""
        return bool(
            self.problem.prices.values.any() or any(o.outcome.cost for o in self.operations)
        )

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
        """Without it, a drained tank would count as a saving."""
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
        """Its figures, by their labels."""
        return operation.column(
            self.problem, self.refill(operation), self.supply(operation), self.site
        )

    def saving_on(self, other: Operation) -> tuple[float, float]:
        """At equal levels, as money and as a percentage."""
        ours, theirs = (o.outcome.cost + self.refill(o) for o in (self.ours, other))
        saving = min(theirs - ours, 0.0) if self.withheld(other) else theirs - ours
        return saving, 100 * saving / abs(theirs) if theirs else 0.0

    def energy_saving_on(self, other: Operation) -> tuple[float, float]:
        """In kWh and as a percentage, with no correction for the levels."""
        saving = other.outcome.kwh - self.outcome.kwh
        saving = min(saving, 0.0) if self.withheld(other) else saving
        return saving, 100 * saving / other.outcome.kwh if other.outcome.kwh else 0.0

    def withheld(self, other: Operation) -> str | None:
        """Why no saving is claimed. A closed loop has happened, so it need not be the safer."""
        if other is self.recorded and self.accuracy and self.accuracy.misfit:
            return self.accuracy.misfit
        broken = None if self.problem.past else less_safe(self.problem, self.outcome, other.outcome)
        return f"the plan is less safe than {other.label}: {broken.message}" if broken else None

    @property
    def remedies(self) -> list[str]:
        return (
            [] if self.problem.past else list(remedies(self.problem, self.outcome, self.baseline))
        )

    @property
    def period(self) -> str:
        start = self.problem.start.astimezone(self.site.calendar.zone)
        since = f"{start:%H:%M}" if self.site.is_bare_model else f"{start:%a %Y-%m-%d %H:%M}"
        stretches = f" in {len(self.parts)} stretches" if self.parts else ""
        return f"{self.duration_s / HOUR_S:g} h{stretches} from {since}"

    @property
    def left_out_lines(self) -> list[str]:
        def local(time: datetime) -> str:
            return f"{time.astimezone(self.site.calendar.zone):%Y-%m-%d %H:%M}"

        return [f"{local(start)} to {local(end)}: {why}" for start, end, why in self.left_out]

    @property
    def raises_free_peak(self) -> bool:
        charged, theirs_kw = self.problem.has_peak_charges, self.reference.outcome.peak_kw
        return not charged and 0 < (1 + HIGHER_PEAK) * theirs_kw < self.outcome.peak_kw

    @property
    def remarks(self) -> list[str]:
        """What a reader should know before trusting the figures."""
        network, remarks = self.site.network, []
        if failed := self.facts.get("failed_cycles"):
            remarks.append(
                f"{failed} of {self.facts['cycles'] + self.facts['replans']:,} cycles failed, and"
                " the last plan, a heuristic or the PLC stood in."
            )
        if not self.problem.prices.values.any():
            mend = " Give prices with --tariff." * self.site.is_bare_model
            remarks.append(
                f"Every price is 0, so the schedule uses as little energy as it can.{mend}"
            )
        if network and network.orphans:
            links = ", ".join(network.orphans)
            remarks.append(
                f"Rules that operate {links} also operate pumps, and are replaced whole."
            )
        if not self.reference.outcome.kwh:
            remarks.append(
                f"No pump runs under {self.reference.label}, so there is no saving to measure."
            )
        elif any(
            abs(self.refill(o)) > ROUGH_REFILL * abs(o.outcome.cost)
            for o in (self.ours, self.reference)
        ):
            remarks.append(
                "The tanks end far from where they began, so the saving is rough;"
                " a longer period gives a surer one."
            )
        if self.raises_free_peak:
            ours_kw, theirs_kw = self.outcome.peak_kw, self.reference.outcome.peak_kw
            remarks.append(
                f"mpcd's peak is {ours_kw:,.0f} kW, against {theirs_kw:,.0f} kW under"
                f" {self.reference.label}. The tariff has no peak charge; a power cap in the site"
                f" file would keep it down. {self.cap_note}".strip()
            )
        remarks += [self.security_note] if self.security_note else []
        notes = [note for _, note in self.site.file_notes]
        notes += [note for series in self.site.published.values() for note in series.notes]
        remarks += [f"In reading its files: {'; '.join(notes)}."] if notes else []
        remarks += [self.quality_note] if self.quality_note else []
        return [*remarks, *unpublished(self.site, self.problem)]

    @property
    def saving_sources(self) -> dict[str, float]:
        """Parts that add up to the saving."""
        if self.withheld(self.reference):
            return {"price": 0.0, "energy": self.saving_on(self.reference)[0]}
        others = {
            kind: self.reference.cost_of(kind) - self.ours.cost_of(kind)
            for kind in ("peak", "starts", "water", "export", "fixed")
            if (self.reference.cost_of(kind) or self.ours.cost_of(kind))
            and (kind != "fixed" or self.reference.cost_of(kind) != self.ours.cost_of(kind))
        }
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
        sign = 1 if self.saving_on(self.reference)[0] >= 0 else -1
        parts = (
            f"{sign * amount:+z,.2f} from {words[cause]}"
            for cause, amount in self.saving_sources.items()
        )
        *first, last = parts
        text = f"The {'saving' if sign > 0 else 'loss'} is {', '.join(first)} and {last}."
        if ends := self.saving_range:
            text += " By the model's errors, the saving lies between {:z,.2f} and {:z,.2f}.".format(
                *ends
            )
        return text

    def _energy_at_equal_levels(self) -> str:
        """By the same reckoning as for money, at a price of 1."""
        if self.parts or self.recorded:
            return ""
        prices = self.problem.prices
        problem = replace(self.problem, prices=Profile(prices.edges_s, prices.values + 1))
        ours, theirs = (
            judge(problem, o.schedule, o.trajectory) for o in (self.outcome, self.baseline)
        )
        at_one = replace(self, problem=problem, outcome=ours, baseline=theirs)
        kwh, percent = at_one.saving_on(at_one.local)
        side = "less" if kwh >= 0 else "more"
        return f"At equal levels it is {abs(kwh):,.0f} kWh ({abs(percent):.1f}%) {side}."

    def verdict(self, other: Operation) -> str:
        saving, percent = (self.saving_on if self.priced else self.energy_saving_on)(other)
        amount = f"{abs(saving):,.2f} {self.site.file.site.currency}".strip()
        amount = amount if self.priced else f"{abs(saving):,.0f} kWh"
        than = f"{'less' if saving >= 0 else 'more'} than {'the ' * (other is self.recorded)}"
        return f"{amount} ({abs(percent):.1f}%) {than}{other.label}"

    @property
    def headline(self) -> str:
        reason = self.withheld(self.reference)
        if reason:
            return f"No saving is claimed, since {self.site.units.restated(reason)}"
        return "A loss: " * (self.tone == "loss") + self.verdict(self.reference)

    @property
    def tone(self) -> str:
        """Of the headline: "saving", "loss" or "neutral"."""
        saving = (self.saving_on if self.priced else self.energy_saving_on)(self.reference)[0]
        if self.withheld(self.reference) or abs(saving) < 0.005:
            return "neutral"
        return "saving" if saving > 0 else "loss"

    @property
    def basis(self) -> str:
        """What follows the headline."""
        if self.withheld(self.reference):
            return ""
        return ", at equal levels" if self.priced else ", before correcting for levels"

    def at_a_glance(self) -> Iterator[tuple[str, str, str]]:
        """A label, mpcd's figure, and that of the operation which it is measured from."""

        def figures(operation: Operation) -> tuple[str, str, str]:
            outcome, currency = operation.outcome, self.site.file.site.currency
            cost = f"{outcome.cost + self.refill(operation):,.2f} {currency}".strip()
            tanks = self.supply(operation).tanks
            tank = min(tanks, key=tanks.__getitem__, default=None)
            hours = f"{tanks[tank].lowest:.1f} h" if tank else "no demand"
            hours += f" ({tank})" * (len(tanks) > 1)
            first = cost if self.priced else f"{outcome.kwh:,.0f} kWh"
            return first, hours, f"{sum(outcome.starts.values()):,}"

        labels = (
            "Cost at equal levels" if self.priced else "Energy",
            "Least supply in store",
            "Starts",
        )
        return zip(labels, figures(self.ours), figures(self.reference), strict=True)

    @property
    def other_verdicts(self) -> str:
        others = [self.verdict(o) for o in self.operations[1:] if o is not self.reference]
        return (
            f"mpcd {'costs' if self.priced else 'uses'} {' and '.join(others)}." if others else ""
        )

    @property
    def search_account(self) -> tuple[str, str] | None:
        """What the search for chlorine found, in words and as lines of a site file."""
        found, zone = self.findings, self.site.calendar.zone
        return (search_words(found), "\n".join(site_lines(found, zone))) if found else None

    def rows(self) -> list[list[str]]:
        """A label, and a figure for each of `operations`."""
        columns = [self.column(operation) for operation in self.operations]
        labels = [k for k in columns[0] if self.priced or not k.startswith(("Cost", "Mean price"))]
        lacking = {
            k: v for c in columns for k, v in c.items() if k.startswith(UNSERVED) and v != "0"
        }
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
        found, zone = self.findings, self.site.calendar.zone
        figures = {
            o.key: o.figures(self.problem, self.refill(o), self.supply(o)) for o in self.operations
        }
        for operation in self.operations:
            per_day = operation.outcome.cost * DAY_S / self.duration_s
            figures[operation.key]["cost_per_day"] = round(per_day, 2)
        return {
            "site": self.site.name,
            "start": self.problem.start.astimezone(zone).isoformat(),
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
            return time.astimezone(self.site.calendar.zone).isoformat()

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
