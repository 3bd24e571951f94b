"""One control cycle, the same for live control, the demo and replay:

read -> estimate -> forecast -> plan -> evaluate -> guard -> supervise -> write -> record

Between cycles each reading passes the plan through the guard again, and may call for a new plan.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from itertools import compress

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.control.alarms import Alarms
from mpcd.control.billing_state import BillingState
from mpcd.control.clock import Clock
from mpcd.control.context import Context
from mpcd.control.demand.balance import new_demand
from mpcd.control.demand.forecaster import Forecaster
from mpcd.control.fallbacks import NoPlan, best_plan
from mpcd.control.inner_loop import InnerLoop
from mpcd.control.override_book import OverrideBook
from mpcd.control.plan_records import log_plan, plan_records
from mpcd.control.prices import KnownPrices
from mpcd.control.problem import build_problem
from mpcd.control.reserves import with_spare_starts
from mpcd.control.rotation import as_rotated
from mpcd.control.supervisor import Cause, Mode, Suspension, Veto
from mpcd.control.worker import Planning
from mpcd.readings import PlantError, PlantLink, Reading
from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_adapters.journal import AT_START, AT_STEP, ON_SCHEDULE, Journal, Record, Recorder
from mpcd_models.errors import InputError
from mpcd_models.estimation.faults import Fault
from mpcd_models.problem import Hold, Past, Problem
from mpcd_models.profile import Floats
from mpcd_models.schedule import running

log = logging.getLogger(__name__)

REPLAN_GAP_S = 300
"""The least age of a plan that is given up because a level has deviated from it."""
RECALLED_S = 600
"""An alarm that comes back within this time of a restart is the same alarm."""
_STAND_INS = {"last_plan": "the last plan", "heuristic": "a heuristic"}


class Controller:
    """Plans and controls one site. `schedule` puts its jobs on the clock, which then runs them.

    Args:
        site: The site to control.
        plant: The link to the real or simulated plant.
        clock: Real or simulated time.
        journal: Holds the history, and all state that outlasts a restart.
        worker: Makes the plans.
        observer: Is given each record too.
        grid_origin: From when the switching grid counts; by default the site's midnight.
        background: In real time, fits the forecast's models so that no cycle waits for them.
    """

    def __init__(
        self,
        site: Site,
        plant: PlantLink,
        clock: Clock,
        journal: Journal,
        worker: Planning,
        observer: Recorder,
        grid_origin: datetime | None = None,
        background: Executor | None = None,
    ) -> None:
        # Prices come only through `self.prices`: a replay's site also holds the future ones.
        site = site.knowing({})
        self._clock, self._grid_origin = clock, grid_origin
        self._journal, self._worker, self._observer = journal, worker, observer
        self._forecaster = Forecaster(site, journal, background)
        self.alarms = Alarms(clock, self._record)
        self.alarms.recall(journal.latest("alarm"))
        self._context = Context(site, plant, clock, journal, self._record, self.alarms)
        self.prices = KnownPrices(site, journal, clock, self._record, self.alarms)
        self._book = OverrideBook(site, journal, self.alarms)
        self._suspension = Suspension(self._context)
        self._set_up(self._in_service(site))
        # There are two locks, since the guard and the heartbeat go on while a plan is being made.
        self._scanning, self._planning = asyncio.Lock(), asyncio.Lock()
        self._readings_lost = self._cycle_requested = False
        self._planned_under: dict[str, object] = {}
        self._overruled: set[str] = set()
        self._wake_s = -math.inf

    def _in_service(self, site: Site) -> Site:
        """The site without the cells of tanks that overrides have out of service now."""
        self._book.see(now := self._clock.now())
        return site.in_service(self._book.rules(now).area_shares())

    def _set_up(self, site: Site) -> None:
        self._site, context = site, replace(self._context, site=site)
        self._billing = BillingState(site, self._journal, self._clock.now())
        self._inner_loop = InnerLoop(context, self.prices, self._book, self._suspension)

    @property
    def active_plan(self) -> ActivePlan | None:
        return self._inner_loop.active_plan

    @property
    def site(self) -> Site:
        """The site with the known overrides, and its tanks as they are in service."""
        return self._site.with_overrides(self._book.known)

    def tell(self, record: Record) -> None:
        """Records an override that is made or withdrawn, and looks at the plant at once."""
        log.info("override %s by %s: %s", *(record.fields[k] for k in ("action", "by", "text")))
        self._record([record])
        self._book.see(self._clock.now())
        self._clock.at(self._clock.now(), self.watch)

    def schedule(self, predecessor: "Controller | None" = None) -> None:
        """Schedule a cycle now and on every step boundary, and readings in between.

        If a `predecessor` has stopped without handing back, its heartbeat goes on at once.
        """
        site, clock, now = self._site, self._clock, self._clock.now()
        boundary = site.calendar.step_start(now, site.step_s) + timedelta(seconds=site.step_s)
        if predecessor:
            self._inner_loop.succeed(predecessor._inner_loop)
        if self._inner_loop.supervisor.held:
            clock.at(now, self.watch)
        clock.at(now, partial(self.cycle, AT_START))
        clock.every(site.step_s, boundary, self.cycle)
        clock.at(now + timedelta(seconds=RECALLED_S), self.alarms.forget_recalled)
        clock.every(site.control.sample, now + timedelta(seconds=site.control.sample), self.watch)

    async def stop(self, reason: str | None = "shutting down") -> None:
        """Hand back and never write again. With None, leave the pumps to a successor instead."""
        self._inner_loop.supervisor.stopping = True
        async with self._scanning:
            await self._inner_loop.supervisor.stop(reason)

    def _record(self, records: Sequence[Record]) -> None:
        self._journal.add(records)
        self._observer(records)

    async def watch(self) -> None:
        """Take a reading, pass the plan through the guard, and call for a new plan if need be."""
        async with self._scanning:
            try:
                reading = await self._inner_loop.scan()
            except PlantError:
                self._readings_lost = True
                return
            if fault := await self._apply_plan(reading, new_plan=False):
                log.error("%s", fault)
        busy = self._planning.locked() or self._cycle_requested
        if not busy and (trigger := self._trigger(reading)):
            self._cycle_requested = True
            self._clock.at(self._clock.now(), partial(self.cycle, trigger))

    async def _apply_plan(self, reading: Reading, new_plan: bool) -> str | None:
        """Apply the plan, and schedule a reading for when the next switch is due."""
        fault = await self._inner_loop.apply_plan(reading, new_plan)
        if (active_plan := self.active_plan) and self._inner_loop.supervisor.held:
            now_s = self._clock.elapsed_s()
            due_s = min(self._inner_loop.dispatcher.next_chance_s, active_plan.next_switch_s(now_s))
            # A timer may fire a moment early, and must then be set again.
            if due_s < active_plan.step_end_s and not now_s + 0.5 < self._wake_s <= due_s:
                self._wake_s = due_s
                self._clock.at(self._clock.now() + timedelta(seconds=due_s - now_s), self.watch)
        return fault

    def _assumptions(self) -> dict[str, object]:
        """What a plan takes as given. Each key is the reason to plan again if its value changes."""
        held = self._inner_loop.dispatcher.availability.held
        return {
            "the available pumps have changed": {link: bool(s) for link, s in held.items()},
            "the overrides have changed": self._book.standing,
            "there are new prices": self.prices.revision,
            "the clock has jumped": self._inner_loop.monitor.clock_jumps,
        }

    def _trigger(self, reading: Reading) -> str | None:
        """Why a new plan is needed now, if it is."""
        before, now = self._planned_under, self._assumptions()
        supervisor = self._inner_loop.supervisor
        if self._readings_lost:
            return "readings are back"
        if supervisor.mode is Mode.READY:
            return "control may be taken"
        if changed := next((words for words in before if before[words] != now[words]), None):
            return changed
        active_plan, now_s = self.active_plan, self._clock.elapsed_s()
        if not active_plan or not supervisor.held:
            return None
        bursting = np.greater(self._inner_loop.outlook.burst_m3h, 0)
        unforeseen = bursting & np.equal(active_plan.excess_m3h, 0)
        if zones := list(compress(self._site.plant.zone_names, unforeseen)):
            return f"far more water than forecast is leaving {', '.join(zones)}"
        if now_s - active_plan.origin_s < REPLAN_GAP_S:
            return None
        overruled = self._inner_loop.dispatcher.overruled
        if overruled - self._overruled:
            return f"the guard holds {', '.join(sorted(overruled))} against the plan"
        return "; ".join(
            f"{tank} is {Display(self._site).difference(tank, reading.volume_m3[tank], planned_m3)}"
            f" {'below' if reading.volume_m3[tank] < planned_m3 else 'above'} its plan"
            for tank, planned_m3 in active_plan.deviations(reading.volume_m3, now_s).items()
        )

    async def cycle(self, trigger: str = AT_STEP) -> None:
        async with self._planning:
            self._readings_lost = self._cycle_requested = False
            if trigger not in ON_SCHEDULE:
                log.info("planning again: %s", trigger)
            try:
                fault = await self._cycle()
            except PlantError as error:
                self._readings_lost, fault = True, f"no plan and no write: {error}"
            except (InputError, NoPlan) as error:
                fault = f"no plan and no write: {error}"
                veto = Veto(Cause.PLANT, fault)
                async with self._scanning:
                    await self._inner_loop.supervisor.hand_back(veto, attempt=True)
            if fault:
                log.error("cycle failed: %s", fault)
            self._context.note("cycle", ok=not fault, error=fault, trigger=trigger)

    async def _cycle(self) -> str | None:
        """Returns what went wrong, if anything."""
        await self._follow_cells()
        site, inner_loop = self._site, self._inner_loop
        async with self._scanning:
            reading = await self._inner_loop.scan()
        self._planned_under, self._overruled = self._assumptions(), inner_loop.dispatcher.overruled
        # All that may run EPANET or read far back is done in a thread, so the heartbeat goes on.
        steps = new_demand(site, self._journal, reading.time, inner_loop.monitor.still_since())
        self._record(demand := await asyncio.to_thread(list, steps))
        inner_loop.monitor.see_demand(demand)
        self._record(await asyncio.to_thread(self._billing.settle, reading.time))
        start = reading.time.replace(second=0, microsecond=0)
        origin_s = self._clock.elapsed_s() - (self._clock.now() - start).total_seconds()
        excess_m3h = self._excess_m3h(reading)
        problem = await self._build_problem(reading, start, origin_s, excess_m3h)
        began = time.monotonic()
        found = await best_plan(problem, self._worker, site.control.time_limit)
        solve_s, fault = time.monotonic() - began, None
        if found.fallback:
            fault = f"{found.fault}; {_STAND_INS[found.fallback]} stands in"
            self._context.note("fallback", found.fallback, reason=fault)
        self.alarms.set("fallback", {"": fault} if fault else {})
        self._record(list(plan_records(site, problem, found.plan, found.outcome, solve_s)))
        log_plan(site, found.plan, found.outcome, solve_s)
        async with self._scanning:
            inner_loop.follow(ActivePlan(problem, found.plan, found.outcome, origin_s, excess_m3h))
            # Planning takes a while, and the guard needs the plant as it is now.
            return await self._apply_plan(await self._inner_loop.scan(), new_plan=True) or fault

    async def _follow_cells(self) -> None:
        """When a cell goes out or comes back, a new inner loop takes over, as after a reload."""
        if (site := self._in_service(self._site)) is self._site:
            return
        await asyncio.to_thread(site.prepare)
        async with self._scanning:
            if not (old := self._inner_loop).supervisor.stopping:
                await old.supervisor.stop(None)
                self._set_up(site)
                self._inner_loop.succeed(old)

    def _excess_m3h(self, reading: Reading) -> Floats:
        """By zone: the loss of water that the next plan must add, since forecasts ignore bursts."""
        outlook, active_plan = self._inner_loop.outlook, self.active_plan
        excess_m3h, now_s = np.array(outlook.burst_m3h), self._clock.elapsed_s()
        if active_plan and self._inner_loop.supervisor.held:
            burst = any(doubt.fault is Fault.BURST for doubt in outlook.estimate.doubts)
            if burst or active_plan.deviations(reading.volume_m3, now_s):
                lost_m3h = active_plan.excess_m3h + active_plan.loss_m3h(reading.volume_m3, now_s)
                return np.where(excess_m3h > 0, excess_m3h, lost_m3h.clip(0))
        return excess_m3h

    async def _build_problem(
        self, reading: Reading, start: datetime, origin_s: float, excess_m3h: Floats
    ) -> Problem:
        site, plant, active_plan = self.site, self._site.plant, self.active_plan
        late_s, inner_loop = site.calendar.into_step_s(start, site.step_s), self._inner_loop
        duration_s = int(site.control.horizon) - late_s
        held, past = inner_loop.dispatcher.availability.held, self._past(reading, start, origin_s)
        await self._forecaster.demand_history.read_ahead(start)
        known = excess_m3h, self._forecaster, self.prices.published
        built = await asyncio.to_thread(
            build_problem, site, self._journal, start, duration_s, *known
        )
        self._record(built.records)
        inner_loop.monitor.expected.follow(built.forecasts, origin_s - late_s)
        # A pump that is held on, and that the guard has stopped, would chatter at a full tank.
        waits_s = dict.fromkeys(inner_loop.dispatcher.overruled, int(built.problem.edges_s[1]))
        planned = (
            replace(hold, from_s=from_s)
            for hold in built.problem.holds
            for from_s in [max(hold.from_s, waits_s.get(hold.link, 0) * bool(hold.setting))]
            if hold.link not in held and from_s < hold.until_s
        )
        problem = replace(
            built.problem,
            initial_m3=plant.per_tank(reading.volume_m3),
            past=past,
            effort=replace(built.problem.effort, stop_early=True),
            previous=active_plan.rest(origin_s) if active_plan else None,
            holds=(*planned, *(Hold(link, s, 0, duration_s) for link, s in held.items())),
        )
        problem = await asyncio.to_thread(with_spare_starts, site, as_rotated(site, problem))
        return await asyncio.to_thread(self._billing.carried_into, problem)

    def _past(self, reading: Reading, start: datetime, origin_s: float) -> Past:
        site, dispatcher = self._site, self._inner_loop.dispatcher
        on, now_s = running(dispatcher.present(reading)), self._clock.elapsed_s()
        past = dispatcher.runs.past(site.plant.pumps, on, now_s, origin_s)
        grid_s = int(site.control.grid)
        grid_origin = self._grid_origin or site.calendar.step_start(start, grid_s)
        return replace(past, grid_lag_s=int((start - grid_origin).total_seconds()) % grid_s)
