"""The site file as a whole, and the checks that reach across its sections."""

from collections import Counter
from collections.abc import Collection
from datetime import date
from functools import cached_property
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, field_validator, model_validator

from mpcd.site.fields import KeyProblem, Name, Seconds, Section
from mpcd.site.opcua import OpcUaSection
from mpcd.site.plant import SourceSection, StationSection, TankSection
from mpcd.site.records import InfluxSection, JournalSection, MetricsSection
from mpcd.site.tariffs import TariffSection
from mpcd_adapters.units import Kind
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError, suggest
from mpcd_models.planners import DEFAULT_METHOD, known_method
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S

FORMAT_VERSION = 1


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = available_timezones()
        cities = [zone for zone in zones if zone.lower().endswith(f"/{name.lower()}")]
        mend = suggest(cities[0] if cities else name, zones)
        mend = mend if mend.startswith("did") else 'use a name such as "Europe/Rome"'
        raise InputError(f'unknown time zone "{name}"; {mend}') from None
    return name


class AboutSection(Section):
    name: Name
    timezone: Annotated[str, AfterValidator(_zone)]
    currency: str = ""
    holidays: str | None = None
    extra_holidays: list[date] = []

    @model_validator(mode="after")
    def _known_country(self) -> Self:
        try:
            _ = self.calendar
        except NotImplementedError:
            mend = 'use an ISO country code such as "IT", or one with a region such as "US-CA"'
            raise KeyProblem(("holidays",), f'"{self.holidays}" is not known; {mend}') from None
        return self

    @cached_property
    def calendar(self) -> Calendar:
        if not self.holidays:
            return Calendar(ZoneInfo(self.timezone), frozenset(self.extra_holidays))
        import holidays  # slow to import, and many sites name none

        country, _, region = self.holidays.upper().partition("-")
        days = holidays.country_holidays(country, subdiv=region or None)
        days.update(dict.fromkeys(self.extra_holidays, "site holiday"))
        return Calendar(ZoneInfo(self.timezone), days)


class ControlSection(Section):
    mode: Literal["advisory", "control"] = "advisory"
    method: Annotated[str, AfterValidator(known_method)] = DEFAULT_METHOD
    step: Seconds = HOUR_S
    horizon: Seconds = 48 * HOUR_S
    time_limit: Seconds = 5
    sample: Seconds = 60
    grid: Seconds = 60
    max_starts: Annotated[int, Field(strict=True, ge=0)] | None = None
    never_full: Annotated[bool, Field(strict=True)] = False

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        if self.step not in (900, 1800, 3600):
            raise KeyProblem(("step",), 'must be "15 min", "30 min" or "60 min"')
        if not DAY_S <= self.horizon <= 7 * DAY_S or self.horizon % self.step:
            raise KeyProblem(("horizon",), 'must be whole steps, from "24 h" to "168 h"')
        if self.time_limit > self.step / 2:
            raise KeyProblem(("time_limit",), "must be at most half a step")
        if not 1 <= self.sample <= 300:
            raise KeyProblem(("sample",), 'must be from "1 s" to "5 min"')
        if self.grid % 60 or DAY_S % self.grid:
            raise KeyProblem(("grid",), 'must be whole minutes that divide a day, such as "15 min"')
        return self


class SiteFile(Section):
    version: int
    site: AboutSection
    control: ControlSection = ControlSection()
    tanks: dict[Name, TankSection] = Field(min_length=1)
    sources: dict[Name, SourceSection] = {}
    stations: dict[Name, StationSection] = Field(min_length=1)
    tariffs: dict[Name, TariffSection] = Field(min_length=1)
    opcua: OpcUaSection | None = None
    journal: JournalSection = JournalSection()
    influxdb: InfluxSection | None = None
    metrics: MetricsSection = MetricsSection()

    @cached_property
    def plant(self) -> Plant:
        return Plant(
            tuple(section.build(name) for name, section in self.tanks.items()),
            tuple(section.build(name) for name, section in self.stations.items()),
            tuple(section.build(name) for name, section in self.sources.items()),
        )

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise InputError(
                f"this mpcd reads version {FORMAT_VERSION}; a later one needs an upgrade"
            )
        return version

    @model_validator(mode="after")
    def _references(self) -> Self:
        for name in self.sources.keys() & self.tanks.keys():
            raise KeyProblem(("sources", name), "a tank has this name too; rename one")
        for name, station in self.stations.items():
            _refer(("stations", name, "to"), station.to, "tank", self.tanks)
            if station.draws_from is not None:
                known = [*self.tanks, *self.sources]
                _refer(("stations", name, "from"), station.draws_from, "tank or source", known)
            if station.tariff is not None:
                _refer(("stations", name, "tariff"), station.tariff, "tariff", self.tariffs)
            elif len(self.tariffs) > 1:
                raise KeyProblem(("stations", name, "tariff"), "missing; say which tariff applies")
        for pump, count in Counter(self.plant.pumps).items():
            if count > 1:
                owner = [s.name for s in self.plant.stations if pump in s.pumps][-1]
                raise KeyProblem(("stations", owner), f'two pumps are called "{pump}"; rename one')
        for name, tariff in self.tariffs.items():
            has_holidays = self.site.holidays or self.site.extra_holidays
            if tariff.build().holidays_as is not None and not has_holidays:
                raise KeyProblem(("tariffs", name), "prices holidays; name them in site.holidays")
        if self.opcua:
            self._check_tags(self.opcua)
        return self

    def _check_tags(self, opcua: OpcUaSection) -> None:
        for key, what, tags, known in (
            ("tanks", "tank", opcua.tanks, self.tanks),
            ("flows", "station", opcua.flows, self.stations),
            ("pumps", "pump", opcua.pumps, self.plant.pumps),
        ):
            for name in tags:
                _refer(("opcua", key, name), name, what, known)
            for name in known:
                if key != "flows" and name not in tags:
                    raise KeyProblem(("opcua", key, name), f"missing; every {what} needs its tag")
        for tank in self.plant.tanks:
            if opcua.tanks[tank.name].kind is Kind.LENGTH and not tank.curve:
                mend = f"add diameter or volume_curve to tanks.{tank.name}"
                raise KeyProblem(("opcua", "tanks", tank.name, "unit"), f"is a level; {mend}")
        for name, pump in opcua.pumps.items():
            if self.control.mode == "control" and not pump.command:
                raise KeyProblem(("opcua", "pumps", name, "command"), "missing; control needs it")


def _refer(path: tuple[str, ...], name: str, what: str, known: Collection[str]) -> None:
    if name not in known:
        raise KeyProblem(path, f'no {what} is called "{name}"; {suggest(name, known)}')
