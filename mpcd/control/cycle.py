"""One control cycle, the same for live control, the demo and replay:

read plant -> derive demand -> forecast -> plan -> evaluate -> guard -> write -> record

Between cycles each reading passes the plan through the guard again, and may call for a new plan.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from mpcd.clock import Clock
from mpcd.control.alarms import Alarms
from mpcd.control.authority import Authority, plc_timeout_s
from mpcd.control.course import Course
from mpcd.control.dispatch import Dispatcher, Unsupplied
from mpcd.control.fallbacks import NoPlan, best_plan
from mpcd.control.ledger import Ledger
from mpcd.control.lookout import Lookout
from mpcd.control.plan_records import log_plan, plan_records
from mpcd.control.worker import Planning, longest_wait_s
from mpcd.demand.balance import new_demand
from mpcd.demand.forecaster import Forecaster
from mpcd.demand.posing import pose
from mpcd.demand.surge import Surge
from mpcd.prices.known import KnownPrices
from mpcd.readings import PlantError, PlantLink, Reading
from mpcd.site.site import Site
from mpcd_adapters.journal import AT_START, AT_STEP, ON_SCHEDULE, Journal, Record, Recorder
from mpcd_models.errors import InputError
from mpcd_models.problem import Hold, Past, Problem
from mpcd_models.schedule import running

log = logging.getLogger(__name__)

REPLAN_GAP_S = 300
"""The least age of a plan that is given up because a level has strayed from it."""
_STAND_INS = {"last_plan": "the last plan", "heuristic": "a heuristic"}


class Controller:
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
        """The switching grid counts from `grid_origin`, by default the site's midnight.

        `background` is for real time only; see `Forecaster`.
        """
        # A replay's site holds the future, and a daemon's would wait for its files and feeds.
        site = site.knowing({})
        self._site, self._clock, self._grid_origin = site, clock, grid_origin
        self._journal, self._worker, self._observer = journal, worker, observer
        self._ledger = Ledger(site, journal, clock.now())
        self._forecaster = Forecaster(site, journal, background)
        self.alarms = Alarms(clock, self._record)
        self.prices = KnownPrices(site, journal, clock, self._record, self.alarms)
        self._dispatcher = Dispatcher(site, plant, clock, self._record, self.alarms)
        self._lookout = Lookout(site, plant, clock, self._record, self.alarms, self._dispatcher)
        self.authority = Authority(plant, clock, self._record, self._dispatcher.release)
        self.course: Course | None = None
        # The guard and the heartbeat go on while a plan is being made.
        self._planning, self._steering = asyncio.Lock(), asyncio.Lock()
        self._owed: str | None = None
        """Why a cycle is to run at the next complete reading."""
        self._asked = False
        self._planned_under: dict[str, object] = {}
        self._surge = Surge(len(site.plant.zones), site.step_s)
        self._wake_s = -math.inf

    def schedule(self) -> None:
        """A cycle now and on every step boundary, and readings in between."""
        site, clock, now = self._site, self._clock, self._clock.now()
        self._lookout.recall(self._journal)
        boundary = site.calendar.step_start(now, site.step_s) + timedelta(seconds=site.step_s)
        clock.at(now, partial(self.cycle, AT_START))
        clock.every(site.step_s, boundary, self.cycle)
        clock.every(site.control.sample, now + timedelta(seconds=site.control.sample), self.watch)

    def _record(self, records: Sequence[Record]) -> None:
        self._journal.add(records)
        self._observer(records)

    async def watch(self) -> None:
        async with self._steering:
            try:
                reading = await self._look()
            except PlantError:
                return
            if fault := await self._steer(reading, new_plan=False):
                log.error("%s", fault)
        if not self._planning.locked() and not self._asked and (trigger := self._trigger(reading)):
            self._asked = True
            self._clock.at(self._clock.now(), partial(self.cycle, trigger))

    async def _look(self) -> Reading:
        """Hands back unless the reading allows control."""
        timeout_s = plc_timeout_s(self._site.control.sample)
        if self.authority.held and self.authority.silent_s > timeout_s:
            self._owed = "the heartbeat had lapsed"
            await self.authority.hand_back("the heartbeat has lapsed")
        try:
            reading = await self._lookout.look(self.course)
        except PlantError as error:
            self._owed = "readings are back"
            await self.authority.hand_back(str(error))
            raise
        self.prices.see(reading.prices)
        if not reading.enabled:
            await self.authority.hand_back("the enable tag is off", fault=False)
        elif tanks := self._lookout.running_empty:
            await self.authority.hand_back(f"{', '.join(tanks)} is falling below its minimum")
        return reading

    def _may_write(self, reading: Reading) -> bool:
        return self._site.control.mode == "control" and reading.enabled

    async def _steer(self, reading: Reading, new_plan: bool) -> str | None:
        """Only a new plan takes control. If a setpoint fails, the PLC gets no half of a plan."""
        if not (course := self.course):
            return None
        dispatcher, authority = self._dispatcher, self.authority
        wanted = course.settings(self._clock.elapsed_s())
        await dispatcher.advise(wanted, reading)
        takes = new_plan and self._may_write(reading) and not self._lookout.running_empty
        if not takes and not authority.held:
            return None
        try:
            changes = dispatcher.changes(wanted, reading, afresh=new_plan)
        except Unsupplied as error:
            await authority.hand_back(str(error))
            return str(error)
        if not (fault := await dispatcher.send(changes)):
            if takes:
                authority.claim(course.step_end_s + longest_wait_s(self._site.control.time_limit))
            fault = await authority.beat()
        if fault:
            await authority.hand_back(fault)
        else:
            self._wake(min(dispatcher.next_chance_s, course.next_switch_s(self._clock.elapsed_s())))
        if changes:
            # The mass balance needs the flows on both sides of a switch.
            with suppress(PlantError):
                await self._look()
        return fault

    def _wake(self, due_s: float) -> None:
        now_s = self._clock.elapsed_s()
        # A timer may fire a moment early, and must then be set again.
        pending = now_s + 0.5 < self._wake_s <= due_s
        if self.course and due_s < self.course.step_end_s and not pending:
            self._wake_s = due_s
            self._clock.at(self._clock.now() + timedelta(seconds=due_s - now_s), self.watch)

    def _circumstances(self, reading: Reading) -> dict[str, object]:
        """What a plan takes as given, by the words for a change in it."""
        return {
            "the enable tag has changed": self._may_write(reading),
            "the pumps at hand have changed": {
                link: bool(setting) for link, setting in self._dispatcher.out_of_hand.items()
            },
            "there are new prices": self.prices.revision,
            "the clock has jumped": self._lookout.clock_jumps,
        }

    def _trigger(self, reading: Reading) -> str | None:
        """Why a new plan is needed now, if it is."""
        before, now = self._planned_under, self._circumstances(reading)
        changed = (words for words in before if before[words] != now[words])
        if trigger := self._owed or next(changed, None):
            return trigger
        course, now_s = self.course, self._clock.elapsed_s()
        if course and self.authority.held and now_s - course.origin_s >= REPLAN_GAP_S:
            return "; ".join(course.strayed(reading.volume_m3, now_s))
        return None

    async def cycle(self, trigger: str = AT_STEP) -> None:
        async with self._planning:
            self._owed, self._asked = None, False
            if trigger not in ON_SCHEDULE:
                log.info("planning again: %s", trigger)
            try:
                fault = await self._cycle()
            except (PlantError, InputError, NoPlan) as error:
                fault = f"no plan and no write: {error}"
                async with self._steering:
                    await self.authority.hand_back(fault)
            if fault:
                log.error("cycle failed: %s", fault)
            fields = {"ok": not fault, "error": fault, "trigger": trigger}
            self._record([Record(self._clock.now(), "cycle", "", fields)])

    async def _cycle(self) -> str | None:
        """Returns what went wrong, if anything."""
        site = self._site
        async with self._steering:
            reading = await self._look()
        self._planned_under = self._circumstances(reading)
        self._record(list(new_demand(site, self._journal, reading.time)))
        self._record(self._ledger.settle(reading.time))
        start = reading.time.replace(second=0, microsecond=0)
        origin_s = self._clock.elapsed_s() - (self._clock.now() - start).total_seconds()
        problem, began = self._pose(reading, start, origin_s), time.monotonic()
        found = await best_plan(problem, self._worker, site.control.time_limit)
        solve_s, fault = time.monotonic() - began, None
        if found.fallback:
            fault = f"{found.fault}; {_STAND_INS[found.fallback]} stands in"
            self._record([Record(self._clock.now(), "fallback", found.fallback, {"reason": fault})])
        self.alarms.set("fallback", {"": fault} if fault else {})
        self._record(list(plan_records(site, problem, found.plan, found.outcome, solve_s)))
        log_plan(site, found.plan, found.outcome, solve_s)
        async with self._steering:
            self.course = Course(problem, found.plan, found.outcome, origin_s)
            self._dispatcher.follow(self.course)
            # Planning takes a while, and the guard needs the plant as it is now.
            return await self._steer(await self._look(), new_plan=True) or fault

    def _pose(self, reading: Reading, start: datetime, origin_s: float) -> Problem:
        site, plant, course = self._site, self._site.plant, self.course
        late_s = site.calendar.into_step_s(start, site.step_s)
        duration_s, now_s = int(site.control.horizon) - late_s, self._clock.elapsed_s()
        if course and self.authority.held and course.strayed(reading.volume_m3, now_s):
            self._surge.add(course.loss_m3h(reading.volume_m3, now_s), origin_s - late_s)
        posed = pose(
            site,
            self._journal,
            start,
            duration_s,
            self._surge.by_step(origin_s - late_s),
            self._forecaster,
            self.prices.published,
        )
        self._record(posed.records)
        held = self._dispatcher.out_of_hand
        planned = (hold for hold in posed.problem.holds if hold.link not in held)
        problem = replace(
            posed.problem,
            initial_m3=plant.per_tank(reading.volume_m3),
            past=self._past(reading, start, origin_s),
            previous=course.rest(origin_s) if course else None,
            holds=(*planned, *(Hold(link, s, 0, duration_s) for link, s in held.items())),
        )
        return self._ledger.carried_into(problem)

    def _past(self, reading: Reading, start: datetime, origin_s: float) -> Past:
        site, dispatcher, grid_s = self._site, self._dispatcher, int(self._site.control.grid)
        on, now_s = running(dispatcher.present(reading)), self._clock.elapsed_s()
        past = dispatcher.runs.past(site.plant.pumps, on, now_s, origin_s)
        grid_origin = self._grid_origin or site.calendar.step_start(start, grid_s)
        return replace(past, grid_lag_s=int((start - grid_origin).total_seconds()) % grid_s)
