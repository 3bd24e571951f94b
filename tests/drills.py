"""A fault drill: the daemon in a process of its own, controlling an audited plant over OPC UA.

Where the fault is in the plant alone, a `DirectDrill` does without the process and the server.
"""

import asyncio
import inspect
import multiprocessing
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import lockstep
from audited_plant import PERFECT, AuditedPlant
from forks import forked
from level_loop import seed_history
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.balance import history
from mpcd.control.worker import InProcess
from mpcd.simulation.server import plant_server
from mpcd_adapters.journal import Journal
from mpcd_models.profile import Profile
from opcua_peers import Wire, secure
from servers import free_port
from sites import MONDAY, SITE, TAGS, site

HOUR = timedelta(hours=1)
EVENING = MONDAY + 17 * HOUR
"""Power is dear until 22:00, so the daemon keeps the tank low: the worst time for a fault."""
CONTROL = """[control]
mode = "control"
sample = "2 min"
time_limit = "30 s"
min_run = "10 min"
min_rest = "10 min"
max_starts = 8
"""
NO_RESERVE = 'sample = "2 min"', 'sample = "2 min"\nsupply_for = "0 h"'
"""For a fault that is to strike while one pump holds the tank at its margin."""
QUIET = '\n[metrics]\nlisten = "off"\n[status]\nlisten = "off"\n'
TRIP_TAGS = [(f's={p}.Run"', f's={p}.Run", tripped = "ns=2;s={p}.Trip"') for p in ("P1", "P2")]


def usual_demand(local_hours):
    return 100 + 43 * np.sin((np.asarray(local_hours) - 9) * np.pi / 12)


class Drill:
    def __init__(
        self, folder, hours, *edits, start=EVENING, more="", demand_factor=1, flaws=PERFECT
    ):
        self.folder, self.start, self.hours = folder, start, hours
        self.true_s, self.error_s = start.timestamp(), 0
        self.port, self.endpoint = free_port(), f"opc.tcp://127.0.0.1:{free_port()}"
        self.wire = Wire(self.endpoint, self.port)
        low = 'diameter = "20 m"', 'diameter = "20 m"\ninitial_volume = "380 m3"'
        edits = ("[control]", CONTROL), ("4840", str(self.port)), low, *TRIP_TAGS, *edits
        self.site = site(folder, *edits, text=SITE + TAGS + QUIET + more)
        local = self.site.calendar.local(start, np.arange(-168, hours) * 3600)
        past_m3h, self.demand_m3h = np.split(usual_demand(local.hour), [168])
        self.demand_m3h = self.demand_m3h * demand_factor
        with closing(Journal(self.site.journal_path)) as journal:
            seed_history(self.site, journal, past_m3h, start)
        demand = Profile(np.arange(hours + 1) * 3600, self.demand_m3h[:, None])
        truth = self.site.problem(start, hours * 3600, demand)
        self.plant = AuditedPlant(self.site, truth, self, flaws)
        self.plant.steer_by(self.site.file.setpoint_limits)
        self.refused, self.security = set(), None
        self.planner_process = False
        self._serving, self.daemon, self.down_s = AsyncExitStack(), None, 0

    def now(self):
        return datetime.fromtimestamp(self.true_s, UTC)

    def elapsed_s(self):
        return self.true_s

    async def start_server(self):
        server = plant_server(self.site, self.plant, self.endpoint, self._refuses)
        if self.security:
            self.account = secure(server, **self.security)
        await self._serving.enter_async_context(server)
        await self._serving.enter_async_context(self.wire)

    def _refuses(self, node):
        return node.rpartition("=")[2] in self.refused

    async def stop_server(self):
        await self._serving.aclose()

    def worker_pid(self):
        tasks = Path(f"/proc/{self.daemon.pid}/task").glob("*/children")
        children = [pid for task in tasks for pid in task.read_text().split()]
        (pid,) = [p for p in children if "mpcd.child" in Path(f"/proc/{p}/cmdline").read_text()]
        return int(pid)

    def run(self, events=None):
        """`events` are functions by the minute at which they happen."""
        asyncio.run(self._run(sorted((events or {}).items())))
        assert "Traceback" not in self.log, self.log
        return self

    async def _run(self, events):
        await self.start_server()
        try:
            while not await self._one_life(events):
                self.true_s += self.down_s
        finally:
            await self.stop_server()

    async def _one_life(self, events):
        """Of a daemon. True if it lasted to the end."""
        pipe, far_end = multiprocessing.Pipe()
        settings = self.true_s, self.error_s, self.planner_process
        prepare = partial(lockstep.install, far_end, *settings)
        with pipe, forked(["run", self.site.path], self.folder / "log", prepare=prepare) as daemon:
            self.daemon = daemon
            far_end.close()
            while until_s := await asyncio.wait_for(lockstep.received(pipe), 150):
                await self._pass_time(until_s, events)
                with suppress(BrokenPipeError):  # it has been killed, or has stopped already
                    pipe.send(self.error_s)
            daemon.join(30)
        assert daemon.exitcode == 0 or self.down_s, self.log
        return daemon.exitcode == 0

    async def _pass_time(self, until_s, events):
        start_s = self.start.timestamp()
        if until_s > start_s + self.hours * 3600:
            self.daemon.terminate()
        while events and (at_s := start_s + events[0][0] * 60) <= until_s:
            self.true_s = max(at_s, self.true_s)
            if inspect.isawaitable(done := events.pop(0)[1]()):
                await done
        self.true_s = until_s

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def of(self, kind):
        with closing(Journal(self.site.journal_path)) as journal:
            return journal.read([kind], self.start, self.start + self.hours * HOUR)

    def minute(self, record):
        return round((record.time - self.start).total_seconds() / 60)

    def spells(self):
        """When control was taken and handed back, before the end."""
        changes = (r for r in self.of("authority") if self.minute(r) < self.hours * 60)
        return [(self.minute(r), r.fields["in_control"]) for r in changes]

    def alarms(self, cause):
        records = [r for r in self.of("alarm") if r.fields["cause"] == cause]
        return [(self.minute(r), r.fields["active"]) for r in records]

    def raised(self):
        """The first words of each alarm, by its cause and subject."""
        active = (record for record in reversed(self.of("alarm")) if record.fields["active"])
        return {record.name: record.fields["text"] for record in active}

    def writes(self, pump):
        return [(self.minute(r), r.fields["setting"]) for r in self.of("write") if r.name == pump]

    def learnt(self):
        """The hours whose demand the forecast may use, each as a share of the true one."""
        with closing(Journal(self.site.journal_path)) as journal:
            known = history(journal, self.start + (self.hours - 1) * HOUR, self.start)
        hours = ((known.index - self.start) // HOUR).tolist()
        return dict(zip(hours, known["demand_m3h"] / self.demand_m3h[hours], strict=True))

    def assert_plant_was_kept(self):
        (low_m3,), (high_m3,) = self.plant.extremes_m3()
        assert 200 <= low_m3 <= high_m3 <= 1800
        assert self.plant.forbidden == []

    def assert_records_are_whole(self, blind=(0, 0), no_demand=()):
        """`blind`: the minutes between which no level can be had. `no_demand`: hours."""
        seen = {self.minute(record) for record in self.of("tank")}
        lacking = set(range(0, self.hours * 60, 2)) - seen
        assert all(blind[0] <= minute < blind[1] for minute in lacking), lacking
        hourly = Counter(self.minute(r) for r in self.of("cycle") if r.fields["trigger"] == "step")
        assert hourly == Counter(range(60, self.hours * 60 + 1, 60))
        self.assert_demand_is_true(no_demand)

    def assert_demand_is_true(self, no_demand=()):
        hours = [hour for hour in range(self.hours) if hour not in no_demand]
        derived = [r for r in self.of("demand") if self.minute(r) < self.hours * 60]
        assert [self.minute(record) / 60 for record in derived] == hours
        # A switch by the PLC is seen up to a sample late.
        values = [record.fields["demand_m3h"] for record in derived]
        assert values == pytest.approx(self.demand_m3h[hours], abs=8)


class DirectDrill(Drill):
    """The controller in this process, linked straight to the plant."""

    def __init__(self, folder, hours, *edits, start=EVENING, **more):
        self.clock = SimulatedClock(start, start + hours * HOUR + timedelta(seconds=1))
        self.now, self.elapsed_s = self.clock.now, self.clock.elapsed_s
        super().__init__(folder, hours, *edits, start=start, **more)

    def run(self, events=None):
        async def happen(event):
            event()

        for minute, event in (events or {}).items():
            self.clock.at(self.start + timedelta(minutes=minute), partial(happen, event))
        with closing(Journal(self.site.journal_path)) as journal:
            planning = InProcess(self.site.control.method)
            Controller(self.site, self.plant, self.clock, journal, planning, list).schedule()
            asyncio.run(self.clock.run(asyncio.Event()))
        return self
