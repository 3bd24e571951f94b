"""One control cycle, the same for live control, the demo and replay:

read plant -> derive demand -> forecast -> plan -> evaluate -> write -> record
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise

from mpcd.authority import Authority
from mpcd.clock import Clock
from mpcd.course import Course
from mpcd.demand import new_demand
from mpcd.forecasting import pose
from mpcd.plan_records import log_plan, plan_records
from mpcd.readings import PlantError, PlantLink, Reading, recorded, to_records
from mpcd.site.site import Site
from mpcd.worker import PlannerError, Worker, longest_wait_s
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control
from mpcd_models.problem import Past, Plan, Problem
from mpcd_models.schedule import running

log = logging.getLogger(__name__)

Observer = Callable[[Sequence[Record]], None]


class Controller:
    def __init__(
        self,
        site: Site,
        plant: PlantLink,
        clock: Clock,
        journal: Journal,
        worker: Worker,
        observer: Observer,
        grid_origin: datetime | None = None,
    ) -> None:
        """The switching grid counts from `grid_origin`, by default the site's midnight."""
        self._site, self._plant, self._clock = site, plant, clock
        self._journal, self._worker, self._observer = journal, worker, observer
        self._grid_origin = grid_origin
        self._turn = asyncio.Lock()
        self.course: Course | None = None
        self._plan: Plan | None = None
        self._plan_start = clock.now()
        self._reachable = True
        self._cycle_owed = False
        self._enabled = False
        self.authority = Authority(plant, clock, self._record)

    def schedule(self) -> None:
        """A cycle now and on every step boundary, and readings in between."""
        site, clock, now = self._site, self._clock, self._clock.now()
        boundary = site.calendar.step_start(now, site.step_s) + timedelta(seconds=site.step_s)
        clock.at(now, self.cycle)
        clock.every(site.step_s, boundary, self.cycle)
        clock.every(site.control.sample, now + timedelta(seconds=site.control.sample), self.watch)

    def _record(self, records: Iterable[Record]) -> None:
        batch = list(records)
        self._journal.add(batch)
        self._observer(batch)

    async def _read(self) -> Reading:
        reading = await self._plant.read(self._clock.now())
        self._reachable = True
        self._record(to_records(reading, self._site.plant))
        return reading

    async def watch(self) -> None:
        """Take a reading, keep the heartbeat going, and make up for a cycle that could not act."""
        reading = await self._sample()
        if not reading or (unread := self._unread(reading)):
            self._cycle_owed |= self.authority.held
            lacking = ", ".join(unread) if reading else "the plant"
            await self.authority.hand_back(f"no good reading of {lacking}")
            return
        was_enabled, self._enabled = self._enabled, self._may_write(reading)
        if not self._enabled:
            await self.authority.hand_back("the enable tag is off")
        if (self._cycle_owed or (self._enabled and not was_enabled)) and not self._turn.locked():
            await self.cycle()
        else:
            await self.authority.beat()

    def _may_write(self, reading: Reading) -> bool:
        return self._site.control.mode == "control" and reading.enabled

    async def _sample(self) -> Reading | None:
        try:
            return await self._read()
        except PlantError as error:
            if self._reachable:
                log.warning("cannot read the plant: %s", error)
            self._reachable = False
            return None

    async def cycle(self) -> None:
        async with self._turn:
            self._cycle_owed = False
            try:
                fault = await self._cycle()
            except (PlantError, InputError) as error:
                fault = f"no plan and no write: {error}"
                self._cycle_owed = isinstance(error, PlantError)
                await self.authority.hand_back(fault)
            if fault:
                log.error("cycle failed: %s", fault)
            self._record(
                [Record(self._clock.now(), "cycle", "", {"ok": not fault, "error": fault})]
            )

    async def _cycle(self) -> str | None:
        """Returns what went wrong, if anything."""
        reading = await self._read()
        self._record(new_demand(self._site, self._journal, reading.time))
        problem = self._pose(reading)
        began, fault = time.monotonic(), None
        try:
            plan = await self._worker.plan(problem, self._site.control.time_limit)
        except PlannerError as error:
            plan, fault = level_control.plan(problem), f"{error}; level control stands in"
        solve_s = time.monotonic() - began
        outcome = evaluate(problem, plan.schedule)
        self._record(plan_records(self._site, problem, plan, outcome, solve_s))
        log_plan(self._site, plan, outcome, solve_s)
        self._plan, self._plan_start = plan, problem.start
        self.course = Course(problem, plan, outcome)
        self._enabled = self._may_write(reading)
        if not self._enabled:
            await self.authority.hand_back("the enable tag is off")
            return fault
        for second in plan.schedule.settings.edges_s[1:].tolist():
            if second < problem.edges_s[1]:
                due = problem.start + timedelta(seconds=second)
                self._clock.at(due, partial(self._switch, plan, second))
        trusted_s = int(problem.edges_s[1]) + longest_wait_s(self._site.control.time_limit)
        until = problem.start + timedelta(seconds=trusted_s)
        return await self._write(plan.schedule.at(0), until) or fault

    def _unread(self, reading: Reading) -> list[str]:
        plant = self._site.plant
        tanks = [f"tank {name}" for name in plant.tank_names if name not in reading.volume_m3]
        return tanks + [name for name in plant.links if name not in reading.settings]

    def _pose(self, reading: Reading) -> Problem:
        site, plant = self._site, self._site.plant
        if unread := self._unread(reading):
            raise PlantError(f"no good reading of {', '.join(unread)}")
        start = reading.time.replace(second=0, microsecond=0)
        late_s = int((start - site.calendar.step_start(start, site.step_s)).total_seconds())
        posed = pose(site, self._journal, start, int(site.control.horizon) - late_s)
        self._record(posed.records)
        initial_m3 = plant.per_tank(reading.volume_m3)
        since_s = int((start - self._plan_start).total_seconds())
        previous = self._plan.schedule.after(since_s) if self._plan else None
        past = self._past(reading, start)
        return replace(posed.problem, initial_m3=initial_m3, past=past, previous=previous)

    def _past(self, reading: Reading, start: datetime) -> Past:
        site, starts_s = self._site, dict[str, list[int]]()
        if site.control.max_starts is not None:
            # Starts are seen up to one sample late, so they expire late too, never early.
            day = recorded(self._journal, start - timedelta(days=1, minutes=5), reading.time)
            for before, after in pairwise(day):
                for pump in running(after.settings) & before.settings.keys() - running(
                    before.settings
                ):
                    starts_s.setdefault(pump, []).append(int((after.time - start).total_seconds()))
        grid_s = int(site.control.grid)
        origin = self._grid_origin or site.calendar.step_start(start, grid_s)
        return Past(
            running(reading.settings), starts_s, int((start - origin).total_seconds()) % grid_s
        )

    async def _switch(self, plan: Plan, second: int) -> None:
        """Carry out a switch inside the step, unless a newer plan has come."""
        async with self._turn:
            before, after = plan.schedule.at(second - 1), plan.schedule.at(second)
            changes = {link: setting for link, setting in after.items() if setting != before[link]}
            current = plan is self._plan and self.authority.held
            if current and (fault := await self._write(changes)):
                log.error("switch failed: %s", fault)

    async def _write(
        self, settings: Mapping[str, float], claim_until: datetime | None = None
    ) -> str | None:
        """If any setpoint fails, the PLC gets the pumps back, not half a plan."""
        # Planning takes a while, and the mass balance needs the flows on both sides of a switch.
        before = await self._sample()
        if not before or not self._may_write(before):
            fault: str | None = "no write: the plant is out of reach, or no longer enabled"
            self._cycle_owed = not before
        else:
            fault = await self._send(settings)
        if fault:
            await self.authority.hand_back(fault)
        elif claim_until:
            fault = await self.authority.claim(claim_until)
        await self._sample()
        return fault

    async def _send(self, settings: Mapping[str, float]) -> str | None:
        """Pumps stop, valves open, valves close, pumps start; none unless all before arrived."""
        failed: dict[str, str] = {}
        valves = self._site.plant.valves
        for stage in ((False, False), (True, True), (True, False), (False, True)):
            batch = {k: s for k, s in settings.items() if (k in valves, bool(s)) == stage}
            if batch and not failed:
                failed, now = await self._plant.write(batch), self._clock.now()
                self._record(
                    Record(
                        now,
                        "write",
                        p,
                        {"setting": s, "ok": p not in failed, "error": failed.get(p)},
                    )
                    for p, s in batch.items()
                )
        return "; ".join(f"setpoint for {pump}: {why}" for pump, why in failed.items()) or None
