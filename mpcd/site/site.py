"""A loaded site, and the planning problems that are built from it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpcd.site import problem_inputs
from mpcd.site.level_setpoints import LEVEL_KEYS
from mpcd.site.opcua import OpcUaSection
from mpcd.site.override_rules import OverrideRules
from mpcd.site.overrides import Override, of_file
from mpcd.site.price_sources import PriceSources
from mpcd.site.schema import ControlSection, SiteFile
from mpcd.site.series import WEATHER, SeriesKey, SeriesSection
from mpcd.site.tags import TankTag
from mpcd.site.telemetry import TelemetrySection
from mpcd.site.units import Units
from mpcd_models.billing.meter import Basis, Span
from mpcd_models.billing.tariff import price_profile
from mpcd_models.calendar import Calendar
from mpcd_models.effects import Effects, ModelEffects, TableEffects
from mpcd_models.errors import InputError
from mpcd_models.estimation.estimator import Estimator, Setup
from mpcd_models.forecast import WEEK_S
from mpcd_models.forecast.grid import clock_steps
from mpcd_models.hydraulics.network import Hydraulics, Network
from mpcd_models.hydraulics.problems import with_pressure_limits
from mpcd_models.planners import DEFAULT_METHOD, check_suited
from mpcd_models.plant import Plant
from mpcd_models.problem import Effort, Problem, Rules
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints, Profile
from mpcd_models.published import Published
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.turnover import fullest_hour
from mpcd_models.storage import Storage
from mpcd_models.trajectory import Trajectory

GUESSED_LOAD = 0.4
"""Share of a tank's spare pump capacity that is taken as its demand when nothing is known."""
A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
SERVICE_SITES, SERVICE_STATE = Path("/etc/mpcd"), Path("/var/lib/mpcd")
"""Where deploy/mpcd.service keeps site files and journals."""


def _state_directory() -> str:
    return os.environ.get("STATE_DIRECTORY", "").partition(":")[0]


@dataclass(frozen=True)
class Site:
    """A checked site file, with the EPANET runs and the published prices that it leads to."""

    path: Path
    file: SiteFile
    known: Mapping[SeriesKey, Published] | None = None
    """Spot prices, carbon intensity and other load. None reads them when first needed."""
    correction: Callable[[Problem], Problem] | None = None
    """Corrects the pumps' figures in each problem by what has been measured."""
    own_rules: tuple[Rule, ...] = ()
    """Rules that a caller of the library adds to those of the file."""
    changes: dict[tuple[str, ...], object] = field(default_factory=dict)
    """The values that were put in place of the file's, by their keys."""
    document: Mapping[str, Any] | None = None
    """The mapping that a caller of the library gave in place of a file."""
    told: tuple[Override, ...] | None = None
    """All overrides, once operators' have been added to the file's; else None."""
    whole: "Site | None" = None
    """Given while cells of its tanks are out: the same site with all of them in service."""
    area_shares: Mapping[str, float] = field(default_factory=dict)
    """The share of its area that is in service, for each tank with a cell out."""
    past_peaks_kw: Mapping[tuple[str, str, str], float] = field(default_factory=dict)
    """The peaks of the months before the one that is billed, for a tariff's ratchet."""

    @property
    def name(self) -> str:
        return self.file.site.name

    @property
    def plant(self) -> Plant:
        return self.file.plant

    @cached_property
    def network(self) -> Network | None:
        return self.file.model

    @property
    def is_bare_model(self) -> bool:
        """Whether an .inp file was given in place of a site file."""
        return self.path.suffix.lower() == ".inp"

    @property
    def calendar(self) -> Calendar:
        return self.file.site.calendar

    @property
    def units(self) -> Units:
        return self.file.site.units or Units()

    @property
    def control(self) -> ControlSection:
        return self.file.control

    @property
    def step_s(self) -> int:
        return int(self.control.step)

    @property
    def rules(self) -> Rules:
        control, own = self.control, self.file.own_max_starts
        return Rules(
            control.max_starts, int(control.grid), control.never_full, control.even_wear, own
        )

    @property
    def opcua(self) -> OpcUaSection:
        if not self.file.opcua:
            mend = "add the endpoint and tags; `mpcd init` writes an example"
            raise InputError(f"{self.path}: opcua: missing; {mend}")
        return self.file.opcua

    @cached_property
    def level_setpoint_tags(self) -> dict[str, TankTag]:
        """The tags of start and stop levels, by their keys in [opcua]."""
        owners = {**self.opcua.pumps, **self.opcua.stages} if self.file.opcua else {}
        return {
            self.file.level_key(name, use): tag.like(self.opcua.tanks[limits.tank])
            for name, limits in self.file.setpoint_limits.items()
            for use in LEVEL_KEYS
            if (tag := getattr(owners.get(name), use, None))
        }

    @cached_property
    def advised_links(self) -> list[str]:
        links = self.file.opcua.links if self.file.opcua else {}
        return [name for name, link in links.items() if link.advice]

    @property
    def _journal_name(self) -> Path:
        return self.file.journal.path or Path(f"{self.path.stem}.sqlite")

    @property
    def service_journal_path(self) -> Path | None:
        """For a command run by hand on the service's site file: where the service keeps it."""
        by_hand = self.path.absolute().parent == SERVICE_SITES and not _state_directory()
        return SERVICE_STATE / self._journal_name if by_hand else None

    @property
    def journal_path(self) -> Path:
        """A relative path starts in systemd's state directory if there is one."""
        if (path := self.service_journal_path) and os.access(path, os.F_OK):
            return path
        return Path(_state_directory() or self.path.parent) / self._journal_name

    @property
    def files(self) -> list[Path]:
        """The files that plans are made from, which no output may replace."""
        file = self.file
        named = [file.network.file if file.network else None]
        named += [section.file for section in self.price_sources.sections.values()]
        sheets = [tariff.file.path for tariff in file.tariffs.values() if tariff.file]
        beside = [self.path.parent / name for name in named if name]
        return [self.path, self.journal_path, *beside, *filter(None, sheets)]

    def with_sections(self, **sections: Any) -> "Site":
        return replace(self, file=self.file.model_copy(update=sections))

    def with_control(self, **changes: Any) -> "Site":
        return self.with_sections(control=self.control.model_copy(update=changes))

    @property
    def series(self) -> dict[SeriesKey, SeriesSection]:
        return self.file.series

    @property
    def file_notes(self) -> list[tuple[str, str]]:
        """The key of the model and of each tariff sheet, with what was left out or assumed."""
        read = {f"tariffs.{name}.file": tariff.file for name, tariff in self.file.tariffs.items()}
        files = {"network.file": self.network, **read}
        return [(key, note) for key, file in files.items() if file for note in file.notes]

    @property
    def price_sources(self) -> PriceSources:
        """The sources of `series` and of the weather."""
        sections = self.series | ({WEATHER: self.control.weather} if self.control.weather else {})
        about = self.file.site
        return PriceSources(
            self.path, self.journal_path, self.calendar.zone, sections, about.currency
        )

    @property
    def watched(self) -> dict[SeriesKey, SeriesSection]:
        """The sources that the daemon reads. The naive forecast needs no weather."""
        unused = WEATHER if self.control.forecast == "ndf" else None
        return {key: own for key, own in self.price_sources.sections.items() if key != unused}

    @cached_property
    def published(self) -> Mapping[SeriesKey, Published]:
        if self.known is not None:
            return self.known
        return {key: self.price_sources.current(key) for key in self.series}

    def knowing(self, published: Mapping[SeriesKey, Published]) -> "Site":
        """A copy that takes these published values, and reads no price file or feed itself."""
        return self._on_same_plant(known=published, published=published) if self.series else self

    def _on_same_plant(self, **changes: object) -> "Site":
        """A copy that keeps the EPANET runs made so far, which would take long again."""
        site = copy(self)
        vars(site).update(changes)
        return site

    @cached_property
    def overrides(self) -> tuple[Override, ...]:
        return tuple(of_file(self.file)) if self.told is None else self.told

    def with_overrides(self, overrides: Iterable[Override]) -> "Site":
        """A copy with these overrides in place of its own. Of two with one id, the later counts."""
        told = tuple({override.id: override for override in overrides}.values())
        return self._on_same_plant(told=told, overrides=told)

    def override_rules(self, start: datetime, duration_s: int) -> OverrideRules:
        return OverrideRules(self.file, self.overrides, start, duration_s)

    def in_service(self, shares: Profile | None) -> "Site":
        """The site with its tanks as `OverrideRules.area_shares` has them at second 0."""
        by_tank = zip(self.plant.tank_names, shares.at(0).tolist() if shares else (), strict=False)
        if (left := {name: share for name, share in by_tank if share < 1}) == self.area_shares:
            return self
        if not left:
            return self.whole or self
        whole = self.whole or self
        return replace(whole, file=whole.file.with_area_shares(left), whole=whole, area_shares=left)

    def prepare(self) -> None:
        """Makes the EPANET runs whose results the site keeps, so that an event loop need not."""
        self.try_model()
        if self.network:
            _ = self.effects, self.model_flows_m3h, self.usual_demand_m3h([self.model_start])

    def marks_m3(self, mark: str) -> Floats:
        """Each tank's "initial" or "target" volume."""
        return np.array([tank.mark_m3(mark) for tank in self.file.tanks.values()])

    @cached_property
    def typical_demand_m3h(self) -> Floats:
        """Each tank's `typical_demand`, or a guess from its pumps, for a site without a model."""
        capacity_m3h = np.array([station.capacity_m3h for station in self.plant.stations])
        guess_m3h = GUESSED_LOAD * np.maximum(capacity_m3h @ self.plant.into_zones, 0)
        given = [tank.typical_demand for tank in self.file.tanks.values()]
        return np.array([a if a is not None else b for a, b in zip(given, guess_m3h, strict=True)])

    @cached_property
    def passing_m3h(self) -> Floats:
        """By zone: roughly what passes through a tank that only feeds pumps, and else nothing.

        The errors of those pumps' flows show as its demand, so a burst is judged against this.
        """
        plant = self.plant
        capacity_m3h = np.nan_to_num([station.capacity_m3h for station in plant.stations])
        feeds_only = [tank.feeds_only for tank in plant.tanks] @ plant.zone_of_tanks > 0
        return np.asarray(GUESSED_LOAD * capacity_m3h @ (plant.into_zones < 0) * feeds_only)

    @property
    def _model(self) -> Network:
        assert self.network, "the site has no EPANET model"
        return self.network

    @property
    def model_start(self) -> datetime:
        """A moment at which the model's own time is 0. It starts again every week."""
        assert self.file.network
        local = A_MONDAY + timedelta(self.file.network.starts_on, self._model.clock_s)
        return local.replace(tzinfo=self.calendar.zone).astimezone(UTC)

    @property
    def model_duration_s(self) -> int:
        """The model's duration in whole minutes, or a day if it simulates a single moment."""
        return self._model.duration_s // 60 * 60 or DAY_S

    def _model_seconds(self, times: Sequence[datetime] | pd.DatetimeIndex) -> Ints:
        if isinstance(times, pd.DatetimeIndex):
            return np.asarray(
                (clock_steps(times.tz_convert(self.calendar.zone), 1) - self._origin_s) % WEEK_S
            )
        return np.array([self._model_second(time) for time in times], dtype=int)

    def _model_second(self, time: datetime) -> int:
        return (self.calendar.clock_s(time) - self._origin_s) % WEEK_S

    @cached_property
    def _origin_s(self) -> int:
        return self.calendar.clock_s(self.model_start)

    @cached_property
    def _week_of_demand(self) -> tuple[Ints, Floats]:
        """Seconds of the model, and [zone, second]: the demand until then, in m3/h times s."""
        week = self._model.demand_m3h(0, WEEK_S + self.step_s)
        amounts = np.vstack([week.values[:1] * 0, week.values * np.diff(week.edges_s)[:, None]])
        return week.edges_s, amounts.cumsum(axis=0).T

    def model_demand(self, start: datetime, duration_s: int) -> Profile:
        return self._model.demand_m3h(self._model_second(start), duration_s)

    def usual_demand_m3h(self, times: Sequence[datetime] | pd.DatetimeIndex) -> Floats:
        """[time, zone]: the model's mean demand in the step that begins at each of `times`."""
        (edges_s, totals), seconds = self._week_of_demand, self._model_seconds(times)
        begin, end = (
            np.array([np.interp(seconds + s, edges_s, own) for own in totals])
            for s in (0, self.step_s)
        )
        return np.asarray((end - begin).T / self.step_s)

    def own_run(
        self, problem: Problem, network: Network, offset_s: int | None = None
    ) -> tuple[Hydraulics, Trajectory]:
        """A network without limits, and its run under its own controls."""
        from mpcd_models.hydraulics.run import run_own_controls  # other sites need no EPANET

        assert self.file.network
        watched = dict.fromkeys([*network.customers, *self.file.network.min_pressure_at], 0.0)
        unlimited = Hydraulics(network, watched, offset_s)
        own = replace(problem, hydraulics=unlimited, initial_m3=network.initial_m3, holds=())
        return unlimited, run_own_controls(own)[1]

    def with_pressure_limits(self, unlimited: Hydraulics, own: Trajectory) -> Hydraulics:
        """The network with the site's pressure limits, eased where its own controls break them."""
        section = self.file.network
        assert section
        return with_pressure_limits(unlimited, own, section.min_pressure, section.min_pressure_at)

    @cached_property
    def own_controls(self) -> tuple[Hydraulics, Trajectory]:
        assert self.file.network
        start, span_s = self.model_start, self.model_duration_s
        own = self._problem(start, span_s, self.model_demand(start, span_s), None)
        try:
            return self.own_run(own, self._model)
        except InputError as error:
            cause = f"cannot be scheduled: under its own controls, {error}"
            raise InputError(f"{self.path.parent / self.file.network.file}: {cause}") from None

    @cached_property
    def _hydraulics(self) -> Hydraulics:
        return self.with_pressure_limits(*self.own_controls)

    @cached_property
    def effects(self) -> Effects:
        if not self.network:
            return TableEffects(self.plant)
        from mpcd_models.hydraulics.influence import influence  # other sites need no EPANET

        start, span_s = self.model_start, DAY_S
        problem = self._problem(start, span_s, self.model_demand(start, span_s), self._hydraulics)
        return ModelEffects(self.plant, influence(problem))

    @cached_property
    def storage(self) -> Storage:
        """Which tanks back which demand. Stations share it by capacity, or as in a model's run."""
        station_m3h = np.array([station.capacity_m3h for station in self.plant.stations])
        if self.network:
            station_m3h = self.own_controls[1].hours @ self.own_controls[1].flow_m3h
        return Storage.of(self.plant, self.file.empty_m3, station_m3h)

    @cached_property
    def model_flows_m3h(self) -> Floats:
        """[(rise, fall), tank]: the fastest change of volume under the model's own controls."""
        inflow_m3h = self.own_controls[1].inflow_m3h
        return np.array([inflow_m3h.max(axis=0), -inflow_m3h.min(axis=0)]).clip(0)

    def estimator(self, section: OpcUaSection | TelemetrySection | None, gap_s: float) -> Estimator:
        """An estimator for a section's instruments, whose samples are at most `gap_s` apart."""
        floats = {
            name: (switch.tank, self.file.tanks[switch.tank].volume_m3("at", *switch.at))
            for name, switch in (section.floats if section else {}).items()
        }
        control = self.control
        model_m3h = self.model_flows_m3h.max(axis=0).tolist() if self.network else None
        setup = Setup(floats, model_m3h, control.answer_within, control.estimate_for, gap_s)
        return Estimator(self.plant, setup)

    def try_model(self) -> None:
        """Raises `InputError` if the site has a model that its own controls cannot run."""
        if self.network:
            _ = self._hydraulics

    def try_method(self, start: datetime) -> None:
        """Raises `InputError` if the site's method cannot plan it."""
        if self.control.method == DEFAULT_METHOD:
            return  # it plans any site, and is slow to import
        span_s = int(self.control.horizon)
        idle = Profile(np.array([0, span_s]), np.zeros((1, len(self.plant.zones))))
        start = self.calendar.step_start(start, self.step_s)
        problem = self.problem(start, span_s, idle, published={})
        try:
            check_suited(self.control.method, problem)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _prices(self, start: datetime, duration_s: int) -> Profile:
        """Each station's price by its tariff or else the model, before spot prices and carbon."""
        names = self.file.station_tariffs
        tariffs = {
            name: replace(tariff, price=0.0) if self.file.tariffs[name].spot else tariff
            for name, tariff in self.file.built_tariffs.items()
        }
        named, parts = np.array([bool(name) for name in names]), []
        if named.any():
            own = [tariffs[name] for name in names if name]
            parts.append((named, price_profile(own, self.calendar, start, duration_s)))
        if not named.all():
            model = self._model.prices(self._model_second(start), duration_s)
            parts.append((~named, Profile(model.edges_s, model.values[:, ~named])))
        edges_s = np.unique(np.concatenate([part.edges_s for _, part in parts]))
        prices = np.zeros((len(edges_s) - 1, len(names)))
        for columns, part in parts:
            prices[:, columns] = part.at(edges_s[:-1])
        return Profile(edges_s, prices)

    def problem(
        self,
        start: datetime,
        duration_s: int,
        demand_m3h: Profile,
        pump_strength: Mapping[str, float] | None = None,
        basis: Basis = Basis.COVERED,
        published: Mapping[SeriesKey, Published] | None = None,
    ) -> Problem:
        """A problem with certain demand: no margin, and tanks end no lower than they start.

        Args:
            start: The moment from which the problem counts its seconds.
            duration_s: The length of the problem.
            demand_m3h: The demand of each zone.
            pump_strength: For a model: each pump's flow as a share of what its curve gives.
            basis: How much of a billing period's peak and fixed charges the problem bears.
            published: Spot prices, carbon intensity and other load. By default, the site's.
        """
        hydraulics = None
        if self.network:
            offset_s = self._model_second(start)
            hydraulics = replace(
                self._hydraulics, offset_s=offset_s, pump_strength=pump_strength or {}
            )
        problem = self._problem(start, duration_s, demand_m3h, hydraulics)
        file, span = self.file, Span(self.calendar, start, duration_s, basis)
        published = self.published if published is None else published
        spot = problem_inputs.spot_prices(file, span, published)
        carbon = problem_inputs.carbon_adders(file, span, published)
        more = [*spot.items(), *((tariff, adder.price) for tariff, adder in carbon.items())]
        others = problem_inputs.other_loads(file, span, published, spot)
        told = self.override_rules(start, duration_s)
        problem = replace(
            problem,
            prices=problem_inputs.added(file, problem.prices, more),
            holds=tuple(told.holds()),
            meters=tuple(
                m.after_months(self.past_peaks_kw)
                for m in problem_inputs.meters(file, span, carbon, others)
            ),
            fullest_s=self._fullest_s(start),
            site_rules=(*problem_inputs.rules(file, span), *told.rules(), *self.own_rules),
        )
        return self.correction(problem) if self.correction else problem

    def other_kw(self, meter: str, start: datetime, duration_s: int) -> Profile:
        """Other load less generation, of a meter that has either."""
        span = Span(self.calendar, start, duration_s, Basis.COVERED)
        spot = problem_inputs.spot_prices(self.file, span, self.published)
        return problem_inputs.other_loads(self.file, span, self.published, spot)[meter].net_kw

    def _fullest_s(self, start: datetime) -> int:
        """When tanks that turn over are fullest. A week's prices set it, so all cycles agree."""
        if not any(tank.min_turnover for tank in self.plant.tanks):
            return 0
        midnight = self.calendar.step_start(start, DAY_S)
        hourly = self._prices(midnight, WEEK_S).mean_over(np.arange(0, WEEK_S + 1, HOUR_S))
        hour = fullest_hour(hourly.mean(axis=1).reshape(7, 24).mean(axis=0))
        return hour * HOUR_S - int((start - midnight).total_seconds())

    def _problem(
        self, start: datetime, duration_s: int, demand_m3h: Profile, hydraulics: Hydraulics | None
    ) -> Problem:
        initial_m3, control = self.marks_m3("initial"), self.control
        return Problem(
            plant=self.plant,
            start=start,
            edges_s=self.calendar.step_edges(start, self.step_s, duration_s),
            demand_m3h=demand_m3h,
            prices=self._prices(start, duration_s),
            initial_m3=initial_m3,
            end_m3=np.minimum(initial_m3, self.plant.max_m3),
            margin_m3=np.zeros_like(initial_m3),
            rules=self.rules,
            hydraulics=hydraulics,
            effort=Effort(control.seed, control.iterations),
        )
