"""The site file as a whole, and the plant and meters that its sections add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mpcd.site.calendars import calendar_of, known_zone
from mpcd.site.fields import Count, KeyProblem, Name, Number, Pause, Seconds, Section, refer
from mpcd.site.level_setpoints import LevelSetpointSection, SetpointLimits
from mpcd.site.network import NetworkSection, PumpSection, snapped, tanks_from_model
from mpcd.site.opcua import OpcUaSection
from mpcd.site.overrides import OverrideRow
from mpcd.site.patterns import expanded, names_of
from mpcd.site.plant import SourceSection, StationSection, ZoneSection
from mpcd.site.quality import QualitySection
from mpcd.site.records import InfluxSection, JournalSection, MetricsSection, StatusSection
from mpcd.site.references import check_references
from mpcd.site.rules import DemandResponseRow, MaintenanceRow, MeterSection, Starts
from mpcd.site.series import FROM_THE_METER, OF_METERS, SeriesKey, SeriesSection, WeatherSection
from mpcd.site.tanks import TankSection
from mpcd.site.tariffs import TariffSection
from mpcd.site.telemetry import TelemetrySection
from mpcd.site.units import Units
from mpcd_models.billing.tariff import Tariff
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError
from mpcd_models.hydraulics.network import Network
from mpcd_models.hydraulics.problems import plant_of
from mpcd_models.planners import DEFAULT_METHOD, known_method
from mpcd_models.planners.level_control import SUCTION_RESUME
from mpcd_models.plant import Plant, Station, Tank
from mpcd_models.profile import DAY_S, HOUR_S, Floats

FORMAT_VERSION = 1


class AboutSection(Section):
    name: Name
    timezone: Annotated[str, AfterValidator(known_zone)]
    currency: str = ""
    units: Units | None = None
    holidays: str | None = None
    extra_holidays: list[date] = []

    @model_validator(mode="after")
    def _known_country(self) -> Self:
        try:
            _ = self.calendar
        except InputError as error:
            raise KeyProblem(("holidays",), str(error)) from None
        return self

    @cached_property
    def calendar(self) -> Calendar:
        return calendar_of(self.timezone, self.holidays, self.extra_holidays)


class ControlSection(Section):
    mode: Literal["advisory", "control"] = "advisory"
    method: Annotated[str, AfterValidator(known_method)] = DEFAULT_METHOD
    step: Seconds = HOUR_S
    horizon: Seconds = 48 * HOUR_S
    time_limit: Seconds = 5
    seed: Count = 0
    iterations: Annotated[Count, Field(ge=1)] | None = None
    sample: Seconds = 60
    grid: Seconds = 60
    max_starts: Starts | None = None
    never_full: StrictBool = False
    even_wear: StrictBool = False
    min_run: Pause = 0
    min_rest: Pause = 0
    stagger: Pause = 10
    answer_within: Seconds = 120
    estimate_for: Pause = 1800
    recovery: Pause = HOUR_S
    settle: Pause = 900
    forecast: Literal["learned", "ndf"] = "learned"
    weather: WeatherSection | None = None
    risk: Number = 0.01
    supply_for: Pause = 4 * HOUR_S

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
        if not 1e-6 <= self.risk <= 0.1:
            raise KeyProblem(("risk",), "must be from 0.000001 to 0.1, such as 0.01")
        for key, most_s, most in (("stagger", 300, "5 min"), ("estimate_for", 4 * HOUR_S, "4 h")):
            if getattr(self, key) > most_s:
                raise KeyProblem((key,), f'must be at most "{most}"')
        return self


class SiteFile(Section):
    version: int
    site: AboutSection
    control: ControlSection = ControlSection()
    tanks: dict[Name, TankSection] = {}
    sources: dict[Name, SourceSection] = {}
    zones: dict[Name, ZoneSection] = {}
    stations: dict[Name, StationSection] = {}
    network: NetworkSection | None = None
    pumps: dict[str, PumpSection] = {}
    quality: QualitySection | None = None
    tariffs: dict[Name, TariffSection] = {}
    meters: dict[Name, MeterSection] = {}
    maintenance: list[MaintenanceRow] = []
    demand_response: list[DemandResponseRow] = []
    overrides: list[OverrideRow] = []
    level_setpoints: dict[str, LevelSetpointSection] = {}
    opcua: OpcUaSection | None = None
    telemetry: TelemetrySection = TelemetrySection()
    journal: JournalSection = JournalSection()
    influxdb: InfluxSection | None = None
    metrics: MetricsSection = MetricsSection()
    status: StatusSection = StatusSection()

    _model: Network | None = PrivateAttr(None)
    mapped: ClassVar[bool] = True
    """Whether [opcua] must have all of its tags."""

    @property
    def model(self) -> Network | None:
        return self._model

    def with_area_shares(self, shares: Mapping[str, float]) -> Self:
        """With only these shares of some tanks' areas in service. Every level stays as it is."""
        tanks = {name: tank.with_area(shares.get(name, 1.0)) for name, tank in self.tanks.items()}
        file = self.model_copy(update={"tanks": tanks})
        for cached in vars(file).keys() - type(self).model_fields.keys():
            del vars(file)[cached]
        file._model = self._model and self._model.with_area_shares(shares)
        return file

    @cached_property
    def plant(self) -> Plant:
        tanks = tuple(section.build(name) for name, section in self.tanks.items())
        sources = tuple(section.build(name) for name, section in self.sources.items())
        if not self._model:
            stations = tuple(self._timed(s.build(name), s) for name, s in self.stations.items())
            stations = tuple(map(self._with_stages, stations))
            tanks = tuple(self._with_usual_levels(tank, stations) for tank in tanks)
            direct = tuple(section.build(name) for name, section in self.zones.items())
            return Plant(tanks, stations, sources, direct_zones=direct)
        plant = plant_of(self._model)
        own = [(s, self.pumps.get(s.name, PumpSection())) for s in plant.stations]
        stations = tuple(self._timed(p.applied(s, self._takes_speed(s.name)), p) for s, p in own)
        tanks = tuple(map(snapped, tanks, plant.tanks))
        return replace(plant, tanks=tanks, stations=stations, sources=sources)

    @cached_property
    def empty_m3(self) -> Floats:
        """By tank. EPANET takes nothing from a tank below the model's own minimum."""
        return plant_of(self._model).min_m3 if self._model else self.plant.empty_m3

    def _takes_speed(self, pump: str) -> bool:
        """False where the pump's tags or its level setpoints leave no way to give it one."""
        tags = self.opcua.pumps.get(pump) if self.opcua else None
        return not self.level_setpoints and (not tags or bool(tags.speed))

    def _with_stages(self, station: Station) -> Station:
        stages = []
        for i, row in enumerate(self.stations[station.name].level_control):
            try:
                refer((), station.feeds, "tank", self.tanks)
                stages.append(row.stage(station, self.tanks[station.feeds], self.site.calendar))
            except KeyProblem as error:
                path = "stations", station.name, "level_control", i, *error.path
                raise KeyProblem(path, str(error)) from None
        return replace(station, stages=tuple(stages))

    def _with_usual_levels(self, tank: Tank, stations: Sequence[Station]) -> Tank:
        """Those of its duty pump are the baseline's, unless the tank has a `level_control`."""
        limits = self.setpoint_limits.values()
        usual: list[tuple[float, float]] = [own.usual for own in limits if own.tank == tank.name]
        stages = [stage.levels_m3 for s in stations if s.feeds == tank.name for stage in s.stages]
        low_m3, high_m3 = tank.min_m3 + SUCTION_RESUME * tank.band_m3, tank.max_m3
        usual += [(start, min(stop, high_m3)) for start, stop in stages if low_m3 < start < high_m3]
        return replace(tank, triggers_m3=max(usual)) if usual and not tank.triggers_m3 else tank

    @cached_property
    def setpoint_limits(self) -> dict[str, SetpointLimits]:
        """By pump, or by the stage of a rotating duty; empty where pumps are commanded."""
        feeds = {p: s.to for name, s in self.stations.items() for p in s.build(name).pumps}
        known, limits = plant_of(self._model).pumps if self._model else feeds, {}
        for name, section in self.level_setpoints.items():
            pumps = tuple(sorted(set(section.pumps))) or (name,)
            try:
                for pump in pumps:
                    refer(("pumps",) if section.pumps else (), pump, "pump", known)
                if section.pumps and (name in known or len(pumps) < 2):
                    raise KeyProblem(("pumps",), "is for a stage, such as duty, with several pumps")
                if not (tank := section.tank or feeds.get(pumps[0])):
                    raise KeyProblem(("tank",), "missing; name the tank")
                refer(("tank",), tank, "tank", self.tanks)
                limits[name] = section.build(tank, self.tanks[tank], pumps)
            except KeyProblem as error:
                raise KeyProblem(("level_setpoints", name, *error.path), str(error)) from None
        return limits

    @cached_property
    def rotas(self) -> dict[tuple[str, ...], list[str]]:
        """The keys of `setpoint_limits` by the pumps that share them, the duty first."""
        found: dict[tuple[str, ...], list[str]] = {}
        for name, own in sorted(self.setpoint_limits.items(), key=lambda e: -e[1].usual.start_m3):
            found.setdefault(own.pumps, []).append(name)
        return found

    def level_key(self, name: str, use: str) -> str:
        """In [opcua]: of the "start_level" or "stop_level" of a pump or a stage."""
        section = self.level_setpoints.get(name)
        return f"{'stages' if section and section.pumps else 'pumps'}.{name}.{use}"

    def _timed(self, station: Station, own: StationSection | PumpSection) -> Station:
        station = replace(station, change_limits=own.change_limits)
        if station.of_valves and own.min_run is None and own.min_rest is None:
            return station
        run_s = self.control.min_run if own.min_run is None else own.min_run
        rest_s = self.control.min_rest if own.min_rest is None else own.min_rest
        return replace(station, min_run_s=round(run_s), min_rest_s=round(rest_s))

    @cached_property
    def own_max_starts(self) -> dict[str, int]:
        """Of the pumps that have a limit of their own, or their station's."""
        stations = self.plant.stations
        most = {pump: self.own_section(s.name).max_starts for s in stations for pump in s.pumps}
        rows = (row for station in self.stations.values() for row in station.pumps)
        most |= {row.name: row.max_starts for row in rows if row.max_starts is not None}
        return {pump: starts for pump, starts in most.items() if starts is not None}

    def own_section(self, station: str) -> StationSection | PumpSection:
        return self.stations.get(station) or self.pumps.get(station) or PumpSection()

    @cached_property
    def built_tariffs(self) -> dict[str, Tariff]:
        return {name: section.build() for name, section in self.tariffs.items()}

    @property
    def series(self) -> dict[SeriesKey, SeriesSection]:
        """What has a file, a feed or a tag as its source, or follows from a meter's tag."""
        sections: dict[SeriesKey, SeriesSection | None] = {}
        for name, tariff in self.tariffs.items():
            sections |= {
                SeriesKey(name, kind): getattr(tariff, kind) for kind in ("spot", "carbon")
            }
        for name, meter in self.meters.items():
            sections |= {SeriesKey(name, kind): getattr(meter, kind) for kind in OF_METERS}
        metered = (
            SeriesKey(name, "other_load") for name in (self.opcua.meters if self.opcua else ())
        )
        sourced = {key: section for key, section in sections.items() if section and section.source}
        return dict.fromkeys(metered, FROM_THE_METER) | sourced

    @cached_property
    def all_meters(self) -> dict[str, MeterSection]:
        """A station that is on none has its own. No tariff means the model's prices."""
        only = next(iter(self.tariffs)) if len(self.tariffs) == 1 else None
        usual = self.network.tariff if self.network else only
        meters = dict(self.meters)
        shared = {station for meter in meters.values() for station in meter.stations}
        for station in (s for s in self.plant.stations if s.name not in shared and not s.of_valves):
            own = self.own_section(station.name)
            meters[station.name] = MeterSection(
                stations=[station.name], tariff=own.tariff, power_factor=own.power_factor
            )
        return {k: m.model_copy(update={"tariff": m.tariff or usual}) for k, m in meters.items()}

    @property
    def station_tariffs(self) -> list[str | None]:
        """None where a pump has the model's prices. Valves use no power, so any will do."""
        tariffs = {name: m.tariff for m in self.all_meters.values() for name in m.stations}
        return [tariffs.get(s.name, next(iter(self.tariffs), None)) for s in self.plant.stations]

    @model_validator(mode="before")
    @classmethod
    def _with_model_tanks(cls, data: Any, info: ValidationInfo) -> Any:
        """The context of the validation is the site's EPANET model, if it has one."""
        if info.context and isinstance(tanks := data.get("tanks", {}), dict):
            return data | {"tanks": tanks_from_model(info.context, tanks)}
        return data

    @field_validator("level_setpoints", "opcua", "telemetry", mode="before")
    @classmethod
    def _with_patterns(cls, section: Any, info: ValidationInfo) -> Any:
        given = info.data.get("stations", {}).items()
        plant = plant_of(info.context) if info.context else None
        stations = plant.stations if plant else [own.build(name) for name, own in given]
        pumps = {station.name: station.pumps for station in stations}
        names = names_of(pumps, list(info.data.get("tanks", {})), plant.valves if plant else ())
        if info.field_name != "level_setpoints" and isinstance(section, dict):
            return {key: expanded(part, names) for key, part in section.items()}
        return expanded(section, names)

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise InputError(
                f"this mpcd reads version {FORMAT_VERSION}; a later one needs an upgrade"
            )
        return version

    @model_validator(mode="after")
    def _references(self, info: ValidationInfo) -> Self:
        self._model = info.context
        check_references(self)
        return self


class UnmappedSiteFile(SiteFile):
    """For the commands that help to connect, and so come before the tags."""

    mapped = False
