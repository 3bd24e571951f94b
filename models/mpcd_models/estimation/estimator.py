"""One set of readings after another in; the best estimate of the plant, and its doubts, out."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from mpcd_models.estimation import flows
from mpcd_models.estimation.faults import OFFSETS, Doubt, Fault, Instrument, Suspect
from mpcd_models.estimation.level_sensor import FINE_S
from mpcd_models.estimation.outflow import Demand, Outflow
from mpcd_models.estimation.station import StationEstimator
from mpcd_models.estimation.tank import FloatSwitch, TankEstimate, TankEstimator
from mpcd_models.plant import Plant
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.schedule import running

NEW_NORMAL_S = DAY_S
"""An unusual flow that has lasted so long is learnt as demand."""
GLITCH_S = 300
"""The mass balance bridges a wrong level that is back within this time."""
MODEL_SHARING = 0.03
"""A model may put this share of a zone's band in the wrong zone in a step."""


@dataclass(frozen=True)
class Sample:
    """What the instruments show, by instrument and name. What could not be read is left out."""

    now_s: float
    values: Mapping[Instrument, Mapping[str, float]]
    """Levels are in m3, and a float switch is 1 while it is wet."""
    forced: Set[tuple[Instrument, str]] = frozenset()
    commanded: Mapping[str, float] = field(default_factory=dict)
    unsettled: Set[tuple[Instrument, str]] = frozenset()
    """Meters that are sound, but cannot give a rate yet."""
    mean_m3h: Mapping[str, float] = field(default_factory=dict)
    """By station: its mean flow since the last sample, where a historian gives that."""


@dataclass(frozen=True)
class Estimate:
    tanks: dict[str, TankEstimate]
    """The tanks that have ever had a level."""
    settings: dict[str, float]
    """The settings of the links whose statuses are known, or were lately."""
    flow_m3h: dict[str, float]
    delivering: frozenset[str]
    """The pumps that give water, by the best evidence so far."""
    doubts: list[Doubt]
    suspects: list[Suspect]


@dataclass(frozen=True)
class Setup:
    """What the estimator is told of a site, beside its plant."""

    floats: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    """The tank of each float switch, and the volume at which it switches."""
    model_m3h: Sequence[float] | None = None
    """On a hydraulic model: by tank, the fastest that it fills or drains."""
    answer_within_s: float = 120
    estimate_for_s: float = 1800
    longest_gap_s: float = 660
    """Between samples further apart, anything may have happened."""


class Estimator:
    def __init__(self, plant: Plant, setup: Setup) -> None:
        self._plant, self._setup, self._on_model = plant, setup, setup.model_m3h is not None
        fastest_m3h = flows.fastest_m3h(plant, setup.model_m3h)
        self._tanks = {
            tank.name: TankEstimator(tank, *limits_m3h, self._on_model)
            for tank, limits_m3h in zip(plant.tanks, fastest_m3h, strict=True)
        }
        self._stations = [StationEstimator(s, setup.answer_within_s) for s in plant.stations]
        self._outflows = [Outflow(zone) for zone in plant.zone_names]
        self._signs = [
            [(station, sign) for station, sign in zip(self._stations, signs, strict=True) if sign]
            for signs in plant.into_zones.T.tolist()
        ]
        """By zone: each station that feeds it (1) or draws from it (-1)."""
        self._zone_of = {tank: z for z, zone in enumerate(plant.zones) for tank in zone.tanks}
        self._known = {(Instrument.LEVEL, name) for name in plant.tank_names}
        """Instruments that the plant has. The optional ones are known once they have shown."""
        self._statuses: dict[str, tuple[float, float]] = {}
        """The last good setting of each link, and its time."""
        self._before, self._before_s = Estimate({}, {}, {}, frozenset(), [], []), -math.inf
        self._answer = flows.ModelAnswer()

    def accept_levels(self) -> None:
        """Believe the levels that seemed offset, since somebody has checked them."""
        for name, tank in self._tanks.items():
            if any(sensor.fault in OFFSETS for sensor in tank.sensors.values()):
                self._outflows[self._zone_of[name]].forget()
            for sensor in tank.sensors.values():
                sensor.accept()

    def recall(self, doubt: Doubt) -> None:
        """Restore a doubt from before a restart, which has not made the level any better."""
        if doubt.subject in self._tanks:
            sensor = self._tanks[doubt.subject].sensor(doubt.instrument)
            sensor.blame(doubt.fault, doubt.since_s, doubt.offset_m3)

    def take(
        self, sample: Sample, demands: Sequence[Demand], model: flows.Model | None = None
    ) -> Estimate:
        """Judge one set of readings, and give the best estimate of the plant.

        `demands` are what each zone is expected to draw. On a site with an EPANET model, `model`
        tells each tank's net inflow while its level is in doubt.
        """
        now_s, doubts = sample.now_s, list[Doubt]()
        hours = (now_s - self._before_s) / HOUR_S if self._before_s > -math.inf else 0.0
        for outflow, demand in zip(self._outflows, demands, strict=True):
            outflow.demand = demand
        settings = self._settings(sample, doubts)
        self._take_stations(sample, settings)
        if self._on_model:
            tanks = dict(self._modelled_tanks(sample, hours, settings, model))
        else:
            tanks = dict(self._balanced_tanks(sample, hours))
        doubts += (doubt for tank in self._tanks.values() for doubt in tank.doubts(now_s))
        doubts += (doubt for station in self._stations for doubt in station.doubts())
        doubts += (doubt for outflow in self._outflows for doubt in outflow.doubts())
        doubts += self._float_doubts(sample)
        flow_m3h = {s.name: s.flow_m3h for s in self._stations if s.flow_m3h is not None}
        delivering = frozenset().union(*(station.delivering for station in self._stations))
        suspects = list(self._suspects(now_s, tanks, doubts))
        self._before = Estimate(tanks, settings, flow_m3h, delivering, doubts, suspects)
        self._before_s = now_s
        return self._before

    def take_step(self, zone: int, until_s: float, hours: float, m3h: float, usual: Demand) -> None:
        """Watch a model's zone for a burst. Its outflow is known only for whole steps."""
        outflow, plant = self._outflows[zone], self._plant
        outflow.demand, outflow.moving = usual, True
        error_m3 = MODEL_SHARING * float(plant.band_m3 @ plant.zone_of_tanks[:, zone])
        outflow.watch(until_s, hours, max(m3h, 0) * hours, 0.0, error_m3)

    def _shown(self, sample: Sample, instrument: Instrument, name: str) -> float | Fault | None:
        """An instrument's value or fault; None if the plant lacks it, or it has yet to settle."""
        values, key = sample.values.get(instrument), (instrument, name)
        if not values or name not in values:
            return Fault.MISSING if key in self._known and key not in sample.unsettled else None
        self._known.add(key)
        return Fault.FORCED if key in sample.forced else float(values[name])

    def _settings(self, sample: Sample, doubts: list[Doubt]) -> dict[str, float]:
        """For a while, the command or the last good status stands in for one that is not."""
        settings = {}
        for link in self._plant.links:
            shown = self._shown(sample, Instrument.STATUS, link)
            if isinstance(shown, float):
                settings[link], self._statuses[link] = shown, (shown, sample.now_s)
                continue
            setting, seen_s = self._statuses.get(link, (0.0, -math.inf))
            doubts.append(Doubt(link, Instrument.STATUS, shown or Fault.MISSING, seen_s))
            if sample.now_s - seen_s <= self._setup.estimate_for_s:
                settings[link] = sample.commanded.get(link, setting)
        return settings

    def _take_stations(self, sample: Sample, settings: dict[str, float]) -> None:
        """Judge each station's statuses by its meters, and correct `settings` in place."""
        on, commanded = running(settings), running(sample.commanded)
        fine = not self._on_model and sample.now_s - self._before_s <= FINE_S
        for built, station in zip(self._plant.stations, self._stations, strict=True):
            own = frozenset(built.pumps)
            ends = (self._zone_of.get(name or "") for name in (built.feeds, built.draws_from))
            known, before = own <= settings.keys(), (station.no_flow, station.misled_since_s)
            if built.has_drives:
                station.at_speeds(sample.now_s, settings)
            station.take(
                sample.now_s,
                own & on if known else None,
                self._shown(sample, Instrument.FLOW, built.name),
                self._shown(sample, Instrument.POWER, built.name),
                None if own.isdisjoint(sample.commanded) else own & commanded,
                *(self._outflows[z] if fine and z is not None else None for z in ends),
            )
            if station.misled_since_s is not None and before != (
                station.no_flow,
                station.misled_since_s,
            ):
                self._forget_flows_of(station)
            if known:
                settings |= dict.fromkeys(own & on - station.running, 0.0)
                settings |= {p: sample.commanded.get(p) or 1.0 for p in station.running - on}

    def _zones_of(self, station: StationEstimator) -> list[int]:
        return [z for z, signs in enumerate(self._signs) if any(s is station for s, _ in signs)]

    def _forget_flows_of(self, station: StationEstimator) -> None:
        for z in self._zones_of(station):
            self._outflows[z].forget()
            self._outflows[z].stop_watching()
            for name in self._plant.zones[z].tanks:
                self._tanks[name].forget_drift()

    def _take_tank(self, sample: Sample, name: str, moved: flows.TankFlows) -> TankEstimate | None:
        levels = {
            instrument: shown
            for instrument in (Instrument.LEVEL, Instrument.SECOND_LEVEL)
            if (shown := self._shown(sample, instrument, name)) is not None
        }
        floats = {
            switch: FloatSwitch(volume_m3, bool(wet))
            for switch, (tank, volume_m3) in self._setup.floats.items()
            if tank == name
            and isinstance(wet := self._shown(sample, Instrument.FLOAT, switch), float)
        }
        return self._tanks[name].take(sample.now_s, levels, floats, moved)

    def _float_doubts(self, sample: Sample) -> Iterator[Doubt]:
        for name in self._setup.floats:
            if not isinstance(shown := self._shown(sample, Instrument.FLOAT, name), float):
                yield Doubt(name, Instrument.FLOAT, shown or Fault.MISSING, sample.now_s)

    def _balanced_tanks(self, sample: Sample, hours: float) -> Iterator[tuple[str, TankEstimate]]:
        """With tables of states each tank is a zone, and its flows are known."""
        now_s, after_gap = sample.now_s, hours * HOUR_S > self._setup.longest_gap_s
        for built, outflow, stations in zip(
            self._plant.tanks, self._outflows, self._signs, strict=True
        ):
            name, tank, before = (
                built.name,
                self._tanks[built.name],
                self._before.tanks.get(built.name),
            )
            outflow.read_meter(now_s, hours, self._shown(sample, Instrument.OUTFLOW, name))
            moved = flows.by_balance(built, stations, outflow, hours, after_gap, sample.mean_m3h)
            if not (now := self._take_tank(sample, name, moved)):
                continue
            outflow.noise_m3 = tank.noise_m3
            outflow.moving = now.measured_m3 is not None and now.still_since_s is None
            if moved.supplied_m3 is None or tank.caught_up_s is not None:
                outflow.forget()
            elif not before or before.blind_s > GLITCH_S:
                outflow.forget()
                outflow.stop_watching()
            elif before.measured_m3 is not None and now.measured_m3 is not None:
                gone_m3 = moved.supplied_m3 - (now.volume_m3 - before.volume_m3)
                outflow.watch(now_s, hours, gone_m3, moved.pumped_m3, moved.timing_m3)
            outflow.add(now_s, moved.supplied_m3 or 0.0, now.measured_m3)
            yield name, now

    def _modelled_tanks(
        self, sample: Sample, hours: float, settings: Mapping[str, float], model: flows.Model | None
    ) -> Iterator[tuple[str, TankEstimate]]:
        before, nets_m3h = self._before, None
        if model and (needed_s := self._model_needed_s(sample)) is not None:
            volume_m3 = {name: tank.volume_m3 for name, tank in before.tanks.items()}
            nets_m3h = self._answer.net_m3h(
                model, volume_m3, before.settings, sample.now_s, needed_s
            )
        for k, usual_m3h in enumerate(self._setup.model_m3h or ()):
            tank, net_m3h = self._plant.tanks[k], nets_m3h[k] if nets_m3h else None
            moved = flows.by_model(tank, usual_m3h, net_m3h, hours, settings != before.settings)
            if now := self._take_tank(sample, tank.name, moved):
                yield tank.name, now

    def _model_needed_s(self, sample: Sample) -> float | None:
        """For how long the latest level has been in doubt or still; None if there is none."""
        before, plant = self._before, self._plant
        lacking = len(before.tanks) < len(plant.tanks) or len(before.settings) < len(plant.links)
        if lacking or sample.now_s - self._before_s > self._setup.longest_gap_s:
            return None
        needed_s = []
        for name, tank in self._tanks.items():
            still = tank.sensors[Instrument.LEVEL].still
            shows = isinstance(self._shown(sample, Instrument.LEVEL, name), float)
            if before.tanks[name].measured_m3 is None or not shows:
                needed_s.append(before.tanks[name].blind_s)
            elif still and self._before_s - still.since_s >= flows.MODEL_KEPT_S[0]:
                needed_s.append(sample.now_s - still.since_s)
        return min(needed_s, default=None)

    def _suspects(
        self, now_s: float, tanks: Mapping[str, TankEstimate], doubts: Sequence[Doubt]
    ) -> Iterator[Suspect]:
        zones = self._plant.zone_names
        for subject, instrument, fault, since_s, _ in doubts:
            if instrument not in (Instrument.LEVEL, Instrument.SECOND_LEVEL):
                continue
            blind = subject not in tanks or tanks[subject].measured_m3 is None
            if fault in (Fault.BURST, Fault.UNKNOWN_INFLOW):
                spoilt = now_s - since_s < NEW_NORMAL_S
            elif fault in (Fault.STUCK, Fault.AGAINST_OTHER_LEVEL, *OFFSETS):
                spoilt = blind and now_s - since_s > GLITCH_S
            else:
                spoilt = fault in (Fault.EMPTY, Fault.FULL)
            if spoilt:
                yield Suspect(zones[self._zone_of[subject]], fault, since_s)
        for name, tank in self._tanks.items():
            if tank.caught_up_s is not None:
                yield Suspect(zones[self._zone_of[name]], Fault.STUCK, tank.caught_up_s)
        for station in self._stations:
            misled = Fault.NO_FLOW if station.no_flow else Fault.AGAINST_LEVEL
            found = (misled, station.misled_since_s), (Fault.NO_FLOW, station.on_trial_since_s)
            for fault, from_s in found:
                if from_s is not None:
                    yield from (Suspect(zones[z], fault, from_s) for z in self._zones_of(station))
