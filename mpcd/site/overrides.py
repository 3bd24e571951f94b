"""Overrides: what operators know of the coming hours, and mpcd cannot read from the plant.

The site file, the command, the page and the JSON route all state one as an `OverrideRow`.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mpcd.site.fields import KeyProblem, Name, refer, under
from mpcd.site.rules import Dated
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError

if TYPE_CHECKING:
    from mpcd.site.schema import SiteFile

FULLEST = 0.95
"""The highest level to aim for, as a share of the band: the guard stops pumps near the top."""
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC) for year in (1971, 2201))


class Form(NamedTuple):
    """What one kind of override takes, and how it reads."""

    title: str
    subject: str
    words: str
    units: tuple[Kind | None, ...] = ()
    """The kinds of unit that its amount may have. None stands for a percentage."""
    example: str = ""
    of_all: str = ""
    """What it applies to if nothing is named; empty where a name is needed."""


_LINK, _LEVEL = "pump or valve", (Kind.LENGTH, Kind.VOLUME, None)
FORMS = {
    "pump_out": Form("Pump or valve out of service", _LINK, "{} out of service"),
    "hold_on": Form("Pump held on, or valve held open", _LINK, "{} held on"),
    "min_level": Form("Least level", "tank", "{} at {} or more", _LEVEL, "70%", "all tanks"),
    "max_level": Form("Greatest level", "tank", "{} at {} or less", _LEVEL, "50%", "all tanks"),
    "level_by": Form("Level by a time", "tank", "{} filled to {}", _LEVEL, "100%", "all tanks"),
    "extra_demand": Form(
        "Extra demand", "tank", "{1} of extra demand from {0}", (Kind.VOLUME, Kind.FLOW), "300 m3"
    ),
    "cell_out": Form("Cell of a tank out", "tank", "{1} of {0} out of service", (None,), "50%"),
    "max_power": Form(
        "Cap on power", "station", "{} capped at {}", (Kind.POWER,), "60 kW", "all stations"
    ),
    "max_flow": Form("Cap on a source", "source", "{} capped at {}", (Kind.FLOW,), "100 m3/h"),
}


def _one_line(text: str) -> str:
    if not (line := " ".join(text.split())).isprintable():
        raise InputError("may have only printable characters")
    return line


_Remark = Annotated[str, Field(max_length=300), AfterValidator(_one_line)]
_Names = Annotated[
    list[Name],
    Field(max_length=500),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


def _measure(kind: str, amount: str) -> tuple[float, Kind | None]:
    form = FORMS[kind]
    if None in form.units and (percent := re.fullmatch(r"(\d+(?:\.\d+)?) ?%", amount)):
        return float(percent[1]) / 100, None
    if not amount or form.units == (None,):
        raise InputError(f'write it like "{form.example}"')
    return quantity(amount, *filter(None, form.units))


class OverrideRow(Dated):
    kind: str
    applies_to: _Names = []
    amount: _Remark = ""
    reason: _Remark = ""
    author: _Remark = ""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        refer("kind", self.kind, "kind of override", FORMS)
        if not FORMS[self.kind].units:
            if self.amount:
                raise KeyProblem("amount", f"{self.kind} takes none")
            return self
        with under("amount"):
            value, unit = _measure(self.kind, self.amount)
        if self.kind == "cell_out" and not 0.05 <= value <= 0.9:
            raise KeyProblem("amount", "must be from 5% to 90% of the tank's area")
        if self.kind == "extra_demand" and not 0 < value < 1e7:
            raise KeyProblem("amount", "must be a flow or a volume above 0")
        if unit is not Kind.LENGTH and not 0 <= value <= (1e14 if unit else 1):
            raise KeyProblem("amount", "must be 0 or more" if unit else "must be at most 100%")
        return self

    def build(self, zone: ZoneInfo) -> "Override":
        names = tuple(dict.fromkeys(self.applies_to))
        return Override(self.kind, names, self.amount, *span(self, zone), self.reason, self.author)


def span(row: Dated, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """A row's beginning and end in UTC, to the minute."""
    ends = (end.replace(tzinfo=end.tzinfo or zone) for end in (row.begins, row.until))
    begins, until = (min(max(end, _EARLIEST), _LATEST).astimezone(UTC) for end in ends)
    return begins.replace(second=0, microsecond=0), until.replace(second=0, microsecond=0)


@dataclass(frozen=True)
class Override:
    kind: str
    applies_to: tuple[str, ...]
    amount: str
    begins: datetime
    until: datetime
    reason: str = ""
    author: str = ""
    made: datetime | None = None
    """When mpcd was told of it; None for one in the site file."""
    withdrawn: datetime | None = None

    @cached_property
    def id(self) -> str:
        """A hash of the definition, so that an override that is sent twice counts once."""
        return hashlib.sha256(repr(self.definition).encode()).hexdigest()[:8]

    @property
    def definition(self) -> dict[str, object]:
        """The keys of an `OverrideRow` that would build this override."""
        what = {"kind": self.kind, "applies_to": list(self.applies_to), "amount": self.amount}
        when = {"from": self.begins.isoformat(), "until": self.until.isoformat()}
        return {**what, **when, "reason": self.reason, "author": self.author}

    @property
    def text(self) -> str:
        form = FORMS[self.kind]
        return form.words.format(
            ", ".join(self.applies_to) or form.of_all or f"the {form.subject}", self.amount
        )

    @cached_property
    def measure(self) -> tuple[float, Kind | None]:
        """Its amount in m, m3, m3/h or kW, or as a share."""
        return _measure(self.kind, self.amount)

    @property
    def ends(self) -> datetime:
        return min(self.until, self.withdrawn or self.until)

    def in_force(self, now: datetime) -> bool:
        return self.begins <= now < self.ends

    def seconds(self, start: datetime, duration_s: int) -> tuple[int, int] | None:
        """The part of it that lies within a span, if any, in seconds from the span's start."""
        ends_s = (int((end - start).total_seconds()) for end in (self.begins, self.ends))
        from_s, until_s = (min(max(end_s, 0), duration_s) for end_s in ends_s)
        return (from_s, until_s) if from_s < until_s else None

    def subjects(self, file: "SiteFile") -> tuple[str, ...]:
        return self.applies_to or choices(file)[FORMS[self.kind].subject]

    def volume_m3(self, file: "SiteFile", tank: str) -> float:
        """The level that it names. A percentage is one of the tank's band, as on the page."""
        (value, unit), section = self.measure, file.tanks[tank]
        if unit:
            return section.volume_m3("amount", value, unit)
        return section.mark_m3("min") + value * (section.mark_m3("max") - section.mark_m3("min"))

    def check(self, file: "SiteFile") -> None:
        """Raises `KeyProblem` unless the site has what it names, and can follow it."""
        form = FORMS[self.kind]
        known = choices(file)[form.subject]
        if not known:
            raise KeyProblem("applies_to", "the site has no sources; add [sources.NAME]")
        if not self.applies_to and not form.of_all and len(known) > 1:
            raise KeyProblem("applies_to", f"missing; name the {form.subject}")
        for name in self.subjects(file):
            refer("applies_to", name, form.subject, known)
            for key, fault in self._faults(file, name):
                raise KeyProblem(key, fault)

    def _faults(self, file: "SiteFile", name: str) -> Iterator[tuple[str, str]]:
        plant, model = file.plant, file.model
        if FORMS[self.kind].units == _LEVEL:
            tank = plant.tanks[plant.tank_names.index(name)]
            fill = (self.volume_m3(file, name) - tank.min_m3) / tank.band_m3
            if not -0.01 <= fill <= 1.01:
                yield "amount", f"lies outside the limits of {name}"
            if self.kind == "max_level" and fill < 1 - FULLEST:
                yield "amount", f"leaves {name} no room above its minimum"
        if self.kind == "extra_demand" and len(self.applies_to) > 1:
            yield "applies_to", "name one tank, and make another override for the next"
        if self.kind == "extra_demand" and model:
            zone = int(plant.zone_of_tanks[plant.tank_names.index(name)].argmax())
            if not model.zone_loads[zone]:
                yield "applies_to", f"the model has no customers in the zone of {name}"


def choices(file: "SiteFile") -> Mapping[str, tuple[str, ...]]:
    """What an override may name, by the subject of its form."""
    plant = file.plant
    followers = {valve.name for valve in file.model.valves if valve.follows} if file.model else ()
    return {
        _LINK: tuple(link for link in plant.links if link not in followers),
        "tank": plant.tank_names,
        "station": tuple(station.name for station in plant.stations),
        "source": tuple(source.name for source in plant.sources),
    }


def of_file(file: "SiteFile") -> Iterator[Override]:
    """A site file's `[[overrides]]`, `[[maintenance]]` and `[[demand_response]]`."""
    zone = file.site.calendar.zone
    yield from (row.build(zone) for row in file.overrides)
    for work in file.maintenance:
        yield Override("pump_out", tuple(work.pumps), "", *span(work, zone), "maintenance")
    for event in file.demand_response:
        cap = tuple(event.stations), f"{event.max_power:.10g} kW"
        yield Override("max_power", *cap, *span(event, zone), event.name)
