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
from mpcd.site.fields import (
    Count,
    Duration,
    KeyProblem,
    Name,
    Number,
    Pause,
    Seconds,
    Section,
    lasting,
    refer,
    requiring,
    under,
)
from mpcd.site.level_setpoints import LevelSetpointSection, SetpointLimits
from mpcd.site.network import NetworkSection, PumpSection, snapped, tanks_from_model
from mpcd.site.opcua import OpcUaSection
from mpcd.site.overrides import OverrideRow
from mpcd.site.patterns import expanded, names_of
from mpcd.site.plant import SourceSection, StationSection, ZoneSection
from mpcd.site.quality import QualitySection
from mpcd.site.records import InfluxSection, JournalSection, MetricsSection, StatusSection
from mpcd.site.references import check_references
from mpcd.site.rules import DemandResponseRow, MaintenanceRow, MeterSection
from mpcd.site.series import FROM_THE_METER, OF_METERS, SeriesKey, SeriesSection, WeatherSection
from mpcd.site.tanks import TankSection
from mpcd.site.tariffs import TariffSection
from mpcd.site.telemetry import TelemetrySection
from mpcd.site.units import Units
from mpcd_models.billing.tariff import Tariff
from mpcd_models.calendar import Calendar
from mpcd_models.hydraulics.network import Network
from mpcd_models.hydraulics.problems import plant_of
from mpcd_models.planners import DEFAULT_METHOD, known_method
from mpcd_models.planners.level_control import SUCTION_RESUME
from mpcd_models.plant import Plant, Station, Tank
from mpcd_models.profile import DAY_S, HOUR_S, Floats

_READABLE = requiring(lambda n: n == 1, "this mpcd reads version 1; a later one needs an upgrade")
_STEP = requiring(lambda s: s in (900, 1800, 3600), 'must be "15 min", "30 min" or "60 min"')
_GRID = requiring(
    lambda s: s % 60 == DAY_S % s == 0, 'must be whole minutes that divide a day, such as "15 min"'
)
_RISK = requiring(lambda x: 1e-6 <= x <= 0.1, "must be from 0.000001 to 0.1, such as 0.01")


class AboutSection(Section):
    name: Name
    timezone: Annotated[str, AfterValidator(known_zone)]
    currency: str = ""
    units: Units | None = None
    holidays: str | None = None
    extra_holidays: list[date] = []

    @model_validator(mode="after")
    def _known_country(self) -> Self:
        with under("holidays"):
            _ = self.calendar
        return self

    @cached_property
    def calendar(self) -> Calendar:
        return calendar_of(self.timezone, self.holidays, self.extra_holidays)


class ControlSection(Section):
    mode: Literal["advisory", "control"] = "advisory"
    method: Annotated[str, AfterValidator(known_method)] = DEFAULT_METHOD
    step: Annotated[Seconds, _STEP] = HOUR_S
    horizon: Annotated[Seconds, lasting("24 h", "168 h")] = 48 * HOUR_S
    time_limit: Seconds = 5
    seed: Count = 0
    iterations: Annotated[Count, Field(ge=1)] | None = None
    sample: Annotated[Seconds, lasting("1 s", "5 min")] = 60
    grid: Annotated[Seconds, _GRID] = 60
    max_starts: Count | None = None
    never_full: StrictBool = False
    even_wear: StrictBool = False
    min_run: Pause = 0
    min_rest: Pause = 0
    stagger: Annotated[Duration, lasting(None, "5 min")] = 10
    answer_within: Seconds = 120
    estimate_for: Annotated[Duration, lasting(None, "4 h")] = 1800
    recovery: Pause = HOUR_S
    settle: Pause = 900
    forecast: Literal["learned", "ndf"] = "learned"
    weather: WeatherSection | None = None
    risk: Annotated[Number, _RISK] = 0.01
    supply_for: Pause = 4 * HOUR_S

    @model_validator(mode="after")
    def _fits_the_step(self) -> Self:
        if self.horizon % self.step:
            raise KeyProblem("horizon", "must be a whole number of steps")
        if self.time_limit > self.step / 2:
            raise KeyProblem("time_limit", "must be at most half a step")
        return self


class SiteFile(Section):
    version: Annotated[int, _READABLE]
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
        """A copy with only these shares of some tanks' areas in service, at the same levels."""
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
        """The volume at which each tank gives no more water. In EPANET that is its minimum."""
        return plant_of(self._model).min_m3 if self._model else self.plant.empty_m3

    def _takes_speed(self, pump: str) -> bool:
        """False where the pump's tags or its level setpoints leave no way to give it one."""
        tags = self.opcua.pumps.get(pump) if self.opcua else None
        return not self.level_setpoints and (not tags or bool(tags.speed))

    def _with_stages(self, station: Station) -> Station:
        stages = []
        for i, row in enumerate(self.stations[station.name].level_control):
            with under("stations", station.name, "level_control", i):
                refer((), station.feeds, "tank", self.tanks)
                stages.append(row.stage(station, self.tanks[station.feeds], self.site.calendar))
        return replace(station, stages=tuple(stages))

    def _with_usual_levels(self, tank: Tank, stations: Sequence[Station]) -> Tank:
        """A tank without a `level_control` takes its duty pump's levels for the baseline."""
        limits = self.setpoint_limits.values()
        usual: list[tuple[float, float]] = [own.usual for own in limits if own.tank == tank.name]
        stages = [stage.levels_m3 for s in stations if s.feeds == tank.name for stage in s.stages]
        low_m3, high_m3 = tank.min_m3 + SUCTION_RESUME * tank.band_m3, tank.max_m3
        usual += [(start, min(stop, high_m3)) for start, stop in stages if low_m3 < start < high_m3]
        return replace(tank, triggers_m3=max(usual)) if usual and not tank.triggers_m3 else tank

    @cached_property
    def setpoint_limits(self) -> dict[str, SetpointLimits]:
        """The limits on level setpoints, by pump or by stage. Empty where pumps are commanded."""
        feeds = {p: s.to for name, s in self.stations.items() for p in s.build(name).pumps}
        known, limits = plant_of(self._model).pumps if self._model else feeds, {}
        for name, section in self.level_setpoints.items():
            pumps = tuple(sorted(set(section.pumps))) or (name,)
            with under("level_setpoints", name):
                for pump in pumps:
                    refer("pumps" if section.pumps else (), pump, "pump", known)
                if section.pumps and (name in known or len(pumps) < 2):
                    raise KeyProblem("pumps", "is for a stage, such as duty, with several pumps")
                if not (tank := section.tank or feeds.get(pumps[0])):
                    raise KeyProblem("tank", "missing; name the tank")
                refer("tank", tank, "tank", self.tanks)
                limits[name] = section.build(tank, self.tanks[tank], pumps)
        return limits

    @cached_property
    def rotas(self) -> dict[tuple[str, ...], list[str]]:
        """The keys of `setpoint_limits` by the pumps that share them, the duty first."""
        found: dict[tuple[str, ...], list[str]] = {}
        for name, own in sorted(self.setpoint_limits.items(), key=lambda e: -e[1].usual.start_m3):
            found.setdefault(own.pumps, []).append(name)
        return found

    def level_key(self, name: str, use: str) -> str:
        """The key in [opcua] of the "start_level" or "stop_level" of a pump or a stage."""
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
        """The most starts a day of each pump for which it, or its station, has a limit."""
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
        """The spot prices, carbon and other loads that come from a file, a feed or a tag."""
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
        """Every meter, with one for each station on none. No tariff means the model's prices."""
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
        """Each station's tariff, or None for the model's prices. Valves use no power: any does."""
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

    @model_validator(mode="after")
    def _references(self, info: ValidationInfo) -> Self:
        self._model = info.context
        check_references(self)
        return self


class UnmappedSiteFile(SiteFile):
    """A site file whose tags may be lacking, for the commands that help to find them."""

    mapped = False
