"""The guard's rules that span stations: power caps, sources' flows, and zones without storage."""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd_models.plant import Plant, Station
from mpcd_models.profile import Floats
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.source_flow import FlowCap

PEAK = "peak"
"""The rule of a ceiling that only saves money."""


@dataclass(frozen=True)
class Ceiling:
    """A limit on the power or the flow of these stations together."""

    rule: str
    name: str
    stations: tuple[int, ...]
    most: float
    unit: str

    def excess(self, flow_m3h: Floats, power_kw: Floats) -> Floats:
        """The last axis of both is the station."""
        amounts = (power_kw if self.unit == "kW" else flow_m3h)[..., list(self.stations)]
        return np.asarray(np.maximum(amounts.sum(axis=-1) - self.most - TOLERANCE_M3, 0))

    @property
    def limit(self) -> str:
        if self.rule == PEAK:
            return "the peak that was planned"
        return f"its limit of {self.most:.5g} {self.unit}"


def _of_power(cap: PowerCap, rule: str = "power_cap") -> Ceiling:
    return Ceiling(rule, cap.name, cap.stations, cap.max_kw, "kW")


def _of_flow(plant: Plant, source: int, most_m3h: float) -> Ceiling:
    stations = tuple(np.flatnonzero(plant.from_sources[:, source]).tolist())
    name = f"source {plant.sources[source].name}"
    return Ceiling("source_flow", name, stations, most_m3h, "m3/h")


def _of_sources(plant: Plant) -> Iterator[Ceiling]:
    for j in np.flatnonzero(np.isfinite(plant.max_source_m3h)).tolist():
        yield _of_flow(plant, j, plant.sources[j].max_flow_m3h)


def filled_zone(plant: Plant, station: Station) -> str:
    """The surplus of a zone without storage goes to its tank."""
    return next((z.tank for z in plant.direct_zones if z.name == station.feeds), station.feeds)


@dataclass(frozen=True)
class Needs:
    """What the guard needs and no reading shows. It comes from the forecast and the evaluator."""

    direct_m3h: Sequence[float] = ()
    """What the customers of each zone without storage draw."""
    dry_zones: Set[str] = frozenset()
    """The zones that would run dry without the water that the plan pumps above a ceiling."""
    least_kw: Mapping[str, float] = field(default_factory=dict)
    """By station: the least power that a model's pump has drawn in a plan."""


def needs_of(plant: Plant, active_plan: ActivePlan, before: Needs) -> Needs:
    """The needs in the plan's first step."""
    problem, run = active_plan.problem, active_plan.outcome.trajectory
    m3h = problem.demand_m3h.mean_over(problem.edges_s[:2])[0]
    direct_m3h = [z.share * m3h[plant.zone_names.index(z.tank)] for z in plant.direct_zones]
    least_kw = {
        station.name: float(kw[kw > 0].min())
        for station, kw in zip(plant.stations, run.power_kw.T, strict=True)
        if (kw > 0).any()
    }
    # Level control knows no power cap, so that it exceeds one proves no need.
    dry = set() if active_plan.plan.planner == "level" else _dry_zones(plant, active_plan)
    return Needs(direct_m3h, dry, {**before.least_kw, **least_kw})


def _dry_zones(plant: Plant, active_plan: ActivePlan) -> set[str]:
    problem, run = active_plan.problem, active_plan.outcome.trajectory
    spans = [(_of_power(cap), cap.from_s, cap.until_s) for cap in problem.rules_of(PowerCap)]
    spans += [(ceiling, 0, problem.duration_s) for ceiling in _of_sources(plant)]
    for cap in problem.rules_of(FlowCap):
        spans.append((_of_flow(plant, cap.source, cap.max_m3h), cap.from_s, cap.until_s))
    above = np.zeros(run.flow_m3h.shape, dtype=bool)
    for ceiling, from_s, until_s in spans:
        during = (run.edges_s[:-1] < until_s) & (run.edges_s[1:] > from_s)
        broken = during & (ceiling.excess(run.flow_m3h, run.power_kw) > 0)
        above[:, list(ceiling.stations)] |= broken[:, None]
    fills = [[filled_zone(plant, s) == zone for zone in plant.zone_names] for s in plant.stations]
    pumped_m3 = np.cumsum(run.flow_m3h * above * run.hours[:, None], axis=0)
    lost_m3 = pumped_m3 @ np.array(fills, dtype=float) @ plant.zone_of_tanks.T
    floor_m3 = plant.min_m3 + problem.margin_m3
    dry = ((lost_m3 > 0) & (run.volume_m3[1:] - lost_m3 < floor_m3)).any(axis=0)
    return {z for z, n in zip(plant.zone_names, dry @ plant.zone_of_tanks, strict=True) if n}


class SharedLimits:
    """How far a set of running pumps exceeds each ceiling, or leaves a zone short, right now."""

    def __init__(
        self,
        plant: Plant,
        needs: Needs,
        caps: Sequence[PowerCap],
        peaks: Sequence[PowerCap],
        flows: Sequence[FlowCap],
    ) -> None:
        self._plant, self._needs = plant, needs
        self.ceilings = [*map(_of_power, caps), *_of_sources(plant)]
        self.ceilings += [_of_power(cap, PEAK) for cap in peaks]
        self.ceilings += [_of_flow(plant, cap.source, cap.max_m3h) for cap in flows]

    def keep_to_paid(self, caps: Sequence[PowerCap], planned: Set[str]) -> None:
        """Add ceilings that bind only departures from the plan, which has weighed its own pumps."""
        for cap in caps:
            planned_kw = float(self.duties(planned)[1][list(cap.stations)].sum())
            self.ceilings.append(_of_power(replace(cap, max_kw=max(cap.max_kw, planned_kw)), PEAK))

    def above_peaks_kw(self, on: Set[str]) -> float:
        return float(self.excess(on) @ [ceiling.rule == PEAK for ceiling in self.ceilings])

    def duties(self, on: Set[str]) -> tuple[Floats, Floats]:
        """Flow and power by station. The flow of a model's pump counts as none."""
        stations = self._plant.stations
        states = [station.state_of(on) for station in stations]
        flow_m3h, power_kw = np.array([(s.flow_m3h, s.power_kw) for s in states], dtype=float).T
        least_kw = [self._needs.least_kw.get(station.name, 0.0) for station in stations]
        return np.nan_to_num(flow_m3h), np.where(np.isnan(power_kw), least_kw, power_kw)

    def excess(self, on: Set[str]) -> Floats:
        """By ceiling."""
        if not self.ceilings:
            return np.zeros(0)
        duties = self.duties(on)
        return np.array([ceiling.excess(*duties) for ceiling in self.ceilings])

    def short_m3h(self, on: Set[str]) -> Floats:
        """By zone without storage."""
        if not self._plant.direct_zones:
            return np.zeros(0)
        brought_m3h = self.duties(on)[0] @ self._plant.into_direct
        return np.asarray(np.maximum(self._needs.direct_m3h - brought_m3h - TOLERANCE_M3, 0))
