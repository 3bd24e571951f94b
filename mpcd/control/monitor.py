"""Looking at the plant: a reading is taken, passed through the estimator, and recorded."""

import asyncio
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from mpcd.control.active_plan import ActivePlan
from mpcd.control.clock import JumpWatch
from mpcd.control.context import Context
from mpcd.control.demand import model_balance
from mpcd.control.demand.expected import OFF_TIME_S, ExpectedDemand
from mpcd.control.instrument_faults import InstrumentFaultLog
from mpcd.control.override_book import REMEMBERED, OverrideBook
from mpcd.readings import LONGEST_GAP_S, PlantError, Reading, tank_fields
from mpcd_adapters.journal import Record
from mpcd_models.estimation.estimator import Estimate, Sample
from mpcd_models.estimation.faults import Fault, Suspect
from mpcd_models.estimation.outflow import Demand
from mpcd_models.plant import Tank
from mpcd_models.profile import DAY_S, HOUR_S

log = logging.getLogger(__name__)

MODEL_PATIENCE = 0.25
"""The share of a sample for which a reading waits for the net flows of an EPANET model."""
IN_BAND, IN_BAND_AGAIN = (0.0, 1.01), (0.01, 1.005)
"""The fills outside which an alarm begins, and inside which it ends; noise cannot repeat it."""


class PlantMonitor:
    def __init__(self, context: Context, book: OverrideBook) -> None:
        site, clock = context.site, context.clock
        self._context, self._book = context, book
        self._site, self._clock, self._alarms = site, clock, context.alarms
        self._estimator = site.estimator(site.file.opcua, LONGEST_GAP_S)
        self._faults, self._jumps = InstrumentFaultLog(context), JumpWatch(clock)
        self._reachable, self._switched_off = True, False
        self.expected = ExpectedDemand(site)
        self.estimate: Estimate | None = None
        self.raw = Reading(clock.now())
        self.clock_jumps = 0
        self.enabled_anew = False
        """Whether the last reading was the first with the enable tag on after it was off."""
        self._model_runner = ThreadPoolExecutor(1)
        self._model_run: Future[list[float] | None] | None = None
        for doubt in self._faults.recall():
            self._estimator.recall(doubt)
        self._mark_reshaped_tanks()

    def _mark_reshaped_tanks(self) -> None:
        """A volume that jumps because the site file has changed must not be learnt as demand."""
        plant, since = self._site.plant, self._clock.now() - timedelta(seconds=LONGEST_GAP_S)
        since_s = self._clock.elapsed_s() - LONGEST_GAP_S
        last = {r.name: r.fields for r in self._context.journal.latest("tank", since)}
        for tank, zones in zip(plant.tanks, plant.zone_of_tanks, strict=True):
            if tank.name in last and _reshaped(tank, last[tank.name]):
                zone = plant.zone_names[zones.argmax()]
                self._faults.mark(Suspect(zone, Fault.RESHAPED, since_s))

    async def scan(
        self, active_plan: ActivePlan | None, commanded: Mapping[str, float]
    ) -> tuple[Reading, Estimate]:
        """Read the plant. The reading has the best estimates, and lacks what is long unknown."""
        self.raw = raw = await self._read()
        self.enabled_anew = bool(raw.enabled) and self._switched_off
        if self.enabled_anew:
            self._estimator.accept_levels()
        self._switched_off = self._switched_off if raw.enabled is None else not raw.enabled
        now_s = self._clock.elapsed_s()
        announced = self._announce(raw.time, now_s)
        demands = self.expected.at(now_s, raw.time)
        # A model's pumps have no table to hold their power against.
        shown = (replace(raw, power_kw={}) if self._site.network else raw).by_instrument
        sample = Sample(now_s, shown, raw.forced, commanded, raw.unsettled)
        if self._site.network:
            hydraulics = active_plan.problem.hydraulics if active_plan else None
            strength = hydraulics.pump_strength if hydraulics else {}
            model = partial(self._net_m3h, raw.time, [d.now_m3h for d in demands], strength)
            estimate = await asyncio.to_thread(self._estimator.take, sample, demands, model)
        else:
            estimate = self._estimator.take(sample, demands)
        self.estimate = estimate
        volume_m3 = {
            name: tank.volume_m3
            for name, tank in estimate.tanks.items()
            if tank.measured_m3 is not None or tank.blind_s <= self._site.control.estimate_for
        }
        best = replace(
            raw, volume_m3=volume_m3, flow_m3h=estimate.flow_m3h, settings=estimate.settings
        )
        self._context.record(list(self._records(raw, best, estimate)))
        self._faults.note(estimate)
        for suspect in announced:
            self._faults.mark(suspect)
        self._alarm_out_of_band(volume_m3)
        return best, estimate

    def _announce(self, now: datetime, now_s: float) -> list[Suspect]:
        """Expects the overrides' extra demand. Returns the zones that it is being drawn from."""
        before_s = int(REMEMBERED.total_seconds())
        draws = list(self._book.rules(now - REMEMBERED, before_s + DAY_S).draws())
        self.expected.announce(draws, origin_s := now_s - before_s)
        zones = self._site.plant.zone_names
        return [
            Suspect(zones[draw.zone], Fault.ANNOUNCED, origin_s + draw.from_s)
            for draw in draws
            if draw.from_s <= before_s < draw.until_s + OFF_TIME_S
        ]

    def _alarm_out_of_band(self, volume_m3: Mapping[str, float]) -> None:
        """A tank whose level is not known keeps the alarm that it had."""
        texts: dict[str, str] = {}
        for tank in self._site.plant.tanks:
            text = self._alarms.text("out_of_band", tank.name)
            if tank.name in volume_m3:
                fill = (volume_m3[tank.name] - tank.min_m3) / tank.band_m3
                low, high = IN_BAND_AGAIN if text else IN_BAND
                side = "below its minimum" if fill < low else "above its maximum"
                text = "" if low <= fill <= high else f"is {side}"
            texts |= {tank.name: text} if text else {}
        self._alarms.set("out_of_band", texts)

    def _net_m3h(
        self,
        time: datetime,
        demand_m3h: Sequence[float],
        strength: Mapping[str, float],
        volume_m3: Mapping[str, float],
        settings: Mapping[str, float],
    ) -> list[float] | None:
        """Each tank's net inflow by the EPANET model; None if waiting would delay the heartbeat."""
        if self._model_run and not self._model_run.done():
            return None
        now = Reading(time, dict(volume_m3), settings=dict(settings))
        job = partial(model_balance.net_m3h, self._site, now, demand_m3h, strength)
        self._model_run = self._model_runner.submit(job)
        try:
            return self._model_run.result(MODEL_PATIENCE * self._site.control.sample)
        except TimeoutError:
            return None

    async def _read(self) -> Reading:
        now = self._clock.now()
        if jump_s := self._jumps.jump_s():
            log.warning("the clock has jumped by %+.0f s", jump_s)
            self.clock_jumps += 1
            self._context.note("clock", jump_s=jump_s)
        try:
            raw = await self._context.plant.read(now)
        except PlantError as error:
            if self._reachable:
                self._alarms.set("scada", {"": f"cannot read the plant: {error}"})
            self._reachable = False
            self._alarm_out_of_band({})
            raise
        self._reachable = True
        self._alarms.set("scada", {})
        return raw.scaled(self._site.area_shares)

    def _records(self, raw: Reading, best: Reading, estimate: Estimate) -> Iterator[Record]:
        plant, now = self._site.plant, raw.time
        for tank in plant.tanks:
            name, seen = tank.name, estimate.tanks.get(tank.name)
            tag = {"tag": raw.level_tags[name]} if name in raw.level_tags else {}
            shown_m3, measured_m3 = raw.volume_m3.get(name), seen.measured_m3 if seen else None
            if shown_m3 is not None and shown_m3 != measured_m3 and math.isfinite(shown_m3):
                yield Record(now, "shown", name, {"volume_m3": shown_m3} | tag)
            if measured_m3 is not None:
                yield Record(now, "tank", name, tank_fields(tank, measured_m3) | tag)
            elif name in best.volume_m3:
                yield Record(now, "estimate", name, tank_fields(tank, best.volume_m3[name]))
        for name, flow_m3h in best.flow_m3h.items():
            metered = {"metered_m3h": raw.flow_m3h[name]} if name in raw.flow_m3h else {}
            yield Record(now, "station", name, {"flow_m3h": flow_m3h} | metered)
        for link, status in raw.settings.items():
            setting = best.settings.get(link, status)
            fields = {"setting": setting} | ({"status": status} if status != setting else {})
            yield Record(now, "valve" if link in plant.valves else "pump", link, fields)

    def still_since(self) -> dict[str, datetime]:
        """Since when each level has stood still, if it may yet turn out to be stuck."""
        now, now_s = self._clock.now(), self._clock.elapsed_s()
        return {
            name: now - timedelta(seconds=now_s - tank.still_since_s)
            for name, tank in (self.estimate.tanks if self.estimate else {}).items()
            if tank.still_since_s is not None
        }

    def see_demand(self, records: Sequence[Record]) -> None:
        """On a model a burst shows only in the demand of whole steps."""
        site, now, now_s = self._site, self._clock.now(), self._clock.elapsed_s()
        for record in records if site.network else ():
            if record.kind == "demand":
                from_s = now_s - (now - record.time).total_seconds()
                z = site.plant.zone_names.index(record.name)
                usual = self.expected.at(from_s + site.step_s / 2, record.time)[z]
                if (forecast_m3h := record.fields.get("forecast_m3h")) is not None:
                    step = from_s + site.step_s, site.step_s / HOUR_S, record.fields["demand_m3h"]
                    usual = Demand(forecast_m3h, usual.mean_m3h, usual.cold)
                    told = self.expected.announced(usual, z, from_s, step[0])
                    self._estimator.take_step(z, *step, told)


def _reshaped(tank: Tank, recorded: Mapping[str, float]) -> bool:
    """Whether a record was made while the tank had another size, or other limits."""
    now = tank_fields(tank, recorded["volume_m3"])
    return any(abs(figure - recorded.get(key, figure)) > 1e-6 for key, figure in now.items())
