"""What each electricity meter draws: the pumps, and the rest.

A tag follows a switch later than the status does. So for a while after one, and while a tag is
lacking, the pumps count by their corrected figures and the rest is held.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from mpcd.control.active_plan import ActivePlan
from mpcd.control.context import Context
from mpcd.control.metering.power_fit import PowerFit, measured_stations, recorded_ratios
from mpcd.control.prices import KnownPrices
from mpcd.readings import Reading
from mpcd.site.series import FROM_THE_METER, OF_METERS, SeriesKey
from mpcd_adapters.journal import Record
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.faults import Instrument
from mpcd_models.schedule import running
from mpcd_models.trajectory import Trajectory

HELD_S = 1200
"""How long the last believed reading of a meter stands. A totaliser needs ten samples."""
SLOT_S = 300
"""Other load is kept for the forecast at this interval."""
STEP_WEIGHT = 0.5
"""The weight of a meter's step at a switch, as an observation of that station's power."""
LARGEST_KW = 1e6


class Draw(NamedTuple):
    """What one meter draws now."""

    net_kw: float
    modelled_kw: float
    """Its pumps, by the site's own figures."""


class _Steady(NamedTuple):
    at_s: float
    metered_kw: float
    modelled_kw: dict[str, float]


@dataclass
class _Meter:
    stations: list[str]
    links: list[str]
    settings: list[float] = field(default_factory=list)
    switched_s: float = -math.inf
    steady: _Steady | None = None
    """The last sample of its tag that was believed."""
    rest_kw: deque[float] = field(default_factory=lambda: deque(maxlen=3))
    """The last values of its load beside the pumps. Their median ignores a spike."""
    slot: int = 0


class PowerMeters:
    """Follows the meters that have a tag, a station with a tag, or other load."""

    def __init__(self, context: Context, known: KnownPrices) -> None:
        self._site = site = context.site
        self._clock, self._record, self._known = context.clock, context.record, known
        self._stations = {station.name: station for station in site.plant.stations}
        loaded = {key.owner for key in site.series if key.kind in OF_METERS}
        self._meters = {
            name: _Meter(own.stations, [p for s in own.stations for p in self._stations[s].pumps])
            for name, own in site.file.all_meters.items()
            if name in loaded or measured_stations(site).intersection(own.stations)
        }
        self._typical_kw: dict[str, float] = {}
        if site.network and self._meters:
            self._see_run(site.own_controls[1], {})
        self._seen_s = self._clock.elapsed_s()
        self.fit = PowerFit(recorded_ratios(site, context.journal))
        self.draws: dict[str, Draw] = {}

    def follow(self, active_plan: ActivePlan) -> None:
        if (hydraulics := active_plan.problem.hydraulics) and self._meters:
            self._see_run(active_plan.outcome.trajectory, hydraulics.power_ratio)

    def _see_run(self, run: Trajectory, ratios: Mapping[str, float]) -> None:
        """Take each pump's mean power from an EPANET run, since a model has no table of it."""
        totals = run.hours @ run.power_kw, run.hours @ (run.power_kw > 0)
        for name, kwh, hours in zip(self._stations, *totals, strict=True):
            if hours:
                self._typical_kw[name] = kwh / hours / ratios.get(name, 1)

    def _modelled_kw(self, station: str, settings: Mapping[str, float]) -> float:
        if self._site.network:
            return self._typical_kw.get(station, 0.0) * (settings[station] > 0)
        return self._stations[station].state_of(running(settings), settings).power_kw

    def see(self, reading: Reading, estimate: Estimate) -> None:
        if not self._meters:
            return
        doubted = {d.subject for d in estimate.doubts if d.instrument is Instrument.POWER}
        doubted |= {name for instrument, name in reading.forced if instrument is Instrument.POWER}
        power_kw = {k: kw for k, kw in reading.power_kw.items() if k not in doubted}
        power_kw = {k: kw for k, kw in power_kw.items() if 0 <= kw < LARGEST_KW}
        now = reading.time
        records = [Record(now, "station_power", k, {"power_kw": v}) for k, v in power_kw.items()]
        self.draws = {}
        for name, meter in self._meters.items():
            if all(link in reading.settings for link in meter.links):
                records += self._see(name, meter, reading, power_kw)
        self._seen_s = self._clock.elapsed_s()
        self._record(records)

    def _see(
        self, name: str, meter: _Meter, reading: Reading, power_kw: Mapping[str, float]
    ) -> Iterator[Record]:
        now, now_s, control = reading.time, self._clock.elapsed_s(), self._site.control
        settings = [round(reading.settings[link], 1) for link in meter.links]
        if settings != meter.settings:
            meter.switched_s = now_s if meter.settings else -math.inf
            meter.settings = settings
        modelled_kw = {s: self._modelled_kw(s, reading.settings) for s in meter.stations}
        pumps_kw = {s: kw * self.fit.ratios.get(s, 1) for s, kw in modelled_kw.items()}
        fields = {}
        if now_s - meter.switched_s >= control.answer_within:
            weight = min(now_s - self._seen_s, control.sample) / 900
            for s in (s for s in meter.stations if s in power_kw):
                pumps_kw[s] = power_kw[s]
                if modelled_kw[s]:
                    yield from self.fit.learn(s, power_kw[s] / modelled_kw[s], weight, now)
            if abs(metered_kw := reading.meter_kw.get(name, math.inf)) < LARGEST_KW:
                steady = _Steady(now_s, metered_kw, modelled_kw)
                if not _frozen(meter.steady, steady):
                    for s, ratio in _step_ratios(meter.steady, steady):
                        if s not in power_kw:
                            yield from self.fit.learn(s, ratio, STEP_WEIGHT, now)
                    meter.steady, fields["metered_kw"] = steady, metered_kw
                    meter.rest_kw.append(metered_kw - sum(pumps_kw.values()))
        rest_kw = self._rest_kw(name, meter)
        net_kw = sum(pumps_kw.values()) + rest_kw
        self.draws[name] = Draw(net_kw, sum(modelled_kw.values()))
        yield Record(now, "meter", name, {"power_kw": net_kw, "other_kw": rest_kw, **fields})

    def _rest_kw(self, name: str, meter: _Meter) -> float:
        """Other load less generation: by the meter's tag, and else by their own sources."""
        load, generation = (SeriesKey(name, kind) for kind in OF_METERS)
        generated_kw = max(self._known.present(generation) or 0, 0)
        if not meter.steady or self._clock.elapsed_s() - meter.steady.at_s > HELD_S:
            meter.rest_kw.clear()
            return (self._known.present(load) or 0) - generated_kw
        rest_kw, slot = median(meter.rest_kw), int(self._clock.now().timestamp()) // SLOT_S
        if self._site.series.get(load) is FROM_THE_METER and slot != meter.slot:
            meter.slot = slot
            self._known.take_present(load, round(rest_kw + generated_kw, 2))
        return rest_kw


def _switched(before: _Steady, after: _Steady) -> dict[str, float]:
    """By station: its change in modelled power, if that is more than a drive's wander."""
    pairs = ((s, before.modelled_kw[s], kw) for s, kw in after.modelled_kw.items())
    return {s: new - old for s, old, new in pairs if abs(new - old) > 0.2 * max(old, new)}


def _frozen(before: _Steady | None, after: _Steady) -> bool:
    """Whether a meter's tag has kept its value across a large switch of its pumps."""
    if not before or before.metered_kw != after.metered_kw:
        return False
    return abs(sum(_switched(before, after).values())) > 0.2 * sum(after.modelled_kw.values())


def _step_ratios(before: _Steady | None, after: _Steady) -> Iterator[tuple[str, float]]:
    """Other load changes little while one station switches, so the meter's step is its own."""
    recent = before and after.at_s - before.at_s <= HELD_S
    if before and recent and len(changes := _switched(before, after)) == 1:
        yield from ((s, (after.metered_kw - before.metered_kw) / kw) for s, kw in changes.items())
