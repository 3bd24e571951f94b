"""The daemon through weeks of random faults: python benchmarks/soak.py [DAYS] [SEED]

The example site, simulated with noise, lag and weak pumps, on synthetic demand, over OPC UA on a
fast clock. Even seeds add a second level, float switches, an outflow meter and a power meter. A
second plant lives through the same faults under level control. It fails if a promise is broken.
"""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from audited_plant import FIELD, AuditedPlant
from measure import print_table
from mpcd.control.clock import SimulatedClock
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import Worker
from mpcd.service.daemon import run_daemon
from mpcd.simulation.build import with_mismatch
from mpcd.simulation.server import plant_server
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd.site.starter import EXAMPLE
from mpcd.tuning import tune_process
from mpcd_adapters.journal import Journal, Record
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import DAY_S, HOUR_S
from plant_faults import (
    ALARMS,
    LEVEL_FAULTS,
    LONGEST_S,
    InjectedFault,
    aim,
    random_faults,
    strike,
    with_bursts,
)

START = datetime(2026, 2, 2, tzinfo=UTC)
WEAK = 0.95
"""The pumps give this share of their tables."""
AFTERMATH_S = HOUR_S
"""An alarm may still come so long after its fault has ended."""
FLAT = 1.05
"""The most that memory may grow after the first week."""
WITNESSES = """
[opcua.second_levels]
valley = { node = "ns=2;s=Valley.Radar", unit = "m" }
[opcua.outflows]
hilltop = { node = "ns=2;s=Hilltop.Out", unit = "m3/h" }
[opcua.power]
wellfield = { node = "ns=2;s=Wellfield.Power", unit = "kW" }
[opcua.floats]
high = { node = "ns=2;s=Hilltop.High", tank = "hilltop", at = "6.5 m" }
low = { node = "ns=2;s=Hilltop.Low", tank = "hilltop", at = "2.3 m" }
"""


def soak_site(folder: Path, seed: int) -> Site:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    rules = 'mode = "control"\nsample = "2 min"\nmin_run = "10 min"\nmin_rest = "10 min"'
    text = EXAMPLE.read_text().replace('mode = "advisory"', f"{rules}\nmax_starts = 8")
    text = (
        text.replace(":4840", f":{port}").replace('"5 s"', '"1 s"').replace('= "48 h"', '= "24 h"')
    )
    for pump in load_site(EXAMPLE).plant.pumps:
        tags = f'auto = "ns=2;s={pump}.Auto", tripped = "ns=2;s={pump}.Trip"'
        text = text.replace(f's={pump}.Run"', f's={pump}.Run", {tags}')
    text += WITNESSES * (seed % 2 == 0)
    (folder / "site.toml").write_text(f'{text}[metrics]\nlisten = "off"\n[status]\nlisten = "off"')
    return load_site(folder / "site.toml")


class Soak:
    def __init__(self, site: Site, problem: Problem, seed: int) -> None:
        self.site = site
        self.clock = SimulatedClock(START, START + timedelta(seconds=problem.duration_s))
        flaws = replace(FIELD, seed=seed)
        self.plant, self.baseline = (
            AuditedPlant(site, problem, self.clock, flaws) for _ in range(2)
        )
        self._serving, self._refused = AsyncExitStack(), set[str]()
        # One server throughout: it lives in this process, whose memory is being measured.
        self._server = plant_server(
            site, self.plant, site.opcua.endpoint, self._refused.__contains__
        )
        self._starved = False
        self._alarms: dict[str, bool] = {}
        self.raised: list[Record] = []
        self.counts: Counter[str] = Counter()
        self.memory_mb: list[list[float]] = []

    async def _serve(self) -> None:
        await self._serving.enter_async_context(self._server)

    async def _strike(self, fault: InjectedFault, begins: bool) -> None:
        kind = fault.kind
        if begins:
            aim(self.plant, fault)
        for plant in (self.plant, self.baseline):
            strike(plant, fault, begins)
        if kind in LEVEL_FAULTS and not begins:
            self.clock.at(self.clock.now() + timedelta(hours=1), partial(self._accept, fault.tank))
        elif kind == "server down":
            await (self._serving.aclose() if begins else self._serve())
        elif kind == "refused write" and (tag := self.site.opcua.pumps[fault.pump].command):
            self._refused ^= {tag.node}
        elif kind == "starved solver":
            self._starved = begins
        elif kind.endswith("solver") and begins:
            for pid in worker_pids():
                os.kill(pid, signal.SIGSTOP if kind == "hung solver" else signal.SIGKILL)
                self.counts["solvers struck"] += 1

    async def _accept(self, tank: str) -> None:
        """An operator finds a level right that mpcd still doubts, and turns enable off and on."""

        async def enable() -> None:
            self.plant.set_enabled(True)

        if (
            self._alarms.get(f"bad_reading {tank}")
            and not self.plant.sensors
            and self.plant.enabled
        ):
            self.counts["levels accepted by the operator"] += 1
            self.plant.set_enabled(False)
            self.clock.at(self.clock.now() + timedelta(minutes=5), enable)

    async def _measure(self) -> None:
        gc.collect()
        self.memory_mb.append([resident_mb(os.getpid()), sum(map(resident_mb, worker_pids()))])
        so_far = f"{np.round(self.memory_mb[-1], 1)} MB, {len(self.plant.forbidden)} forbidden"
        print(f"day {len(self.memory_mb)}: {so_far}", file=sys.stderr)

    async def _count_control(self) -> None:
        self.counts["hours in control"] += self.plant.remote

    def observe(self, records: Sequence[Record]) -> None:
        for record in records:
            if record.kind == "fallback":
                self.counts[f"fallbacks to {record.name}"] += 1
            elif record.kind in ("cycle", "write"):
                self.counts[f"{record.kind}s {'ok' if record.fields['ok'] else 'failed'}"] += 1
            elif record.kind == "guard" and record.fields["rule"]:
                self.counts[f"guard: {record.fields['rule']}"] += 1
            elif record.kind == "alarm":
                if record.fields["active"] and not self._alarms.get(record.name):
                    self.raised.append(record)
                self._alarms[record.name] = record.fields["active"]

    def schedule(self, faults: list[InjectedFault]) -> None:
        for fault in faults:
            for second, begins in ((fault.from_s, True), (fault.until_s, False)):
                self.clock.at(
                    START + timedelta(seconds=second), partial(self._strike, fault, begins)
                )
        self.clock.every(DAY_S, START + timedelta(hours=23, minutes=1), self._measure)
        self.clock.every(HOUR_S, START + timedelta(minutes=31), self._count_control)

    async def run(self, journal: Journal) -> None:
        plan = Worker.plan

        async def starving(worker: Worker, problem: Problem, time_limit_s: float) -> Plan:
            return await plan(worker, problem, 0 if self._starved else time_limit_s)

        async with self._serving:
            await self._serve()
            with patch.object(Worker, "plan", starving):
                await run_daemon(self.site, self.clock, journal, asyncio.Event(), self.observe)


def worker_pids() -> list[int]:
    tasks = Path("/proc/self/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def days_out_of_band(soak: Soak, days: int) -> list[str]:
    """Those on which level control kept the tank in its band, at that end."""
    plant, found = soak.site.plant, []
    for day in range(days):
        ours, theirs = (
            np.r_[plant.min_m3 - low_m3, high_m3 - plant.max_m3]
            for one in (soak.plant, soak.baseline)
            for low_m3, high_m3 in [one.extremes_m3(day * DAY_S, (day + 1) * DAY_S)]
        )
        for i in np.flatnonzero((ours > 0) & (theirs <= 0)).tolist():
            side, k = divmod(i, len(plant.tanks))
            where = "above" if side else "below"
            found.append(f"day {day}: {plant.tank_names[k]} {ours[i]:.0f} m3 {where} its band")
    return found


def unserved(soak: Soak) -> list[str]:
    """The tanks whose customers lacked water under mpcd, and never under level control."""
    pairs = zip(soak.plant.unserved_m3, soak.baseline.unserved_m3, strict=True)
    tanks = zip(soak.site.plant.tank_names, pairs, strict=True)
    return [f"{name}: {ours:.1f} m3" for name, (ours, theirs) in tanks if ours > 0 == theirs]


def wrong_alarms(raised: list[Record], faults: list[InjectedFault]) -> tuple[list[str], list[str]]:
    """Those that come while the plant has no fault, and those that call a fault by another name."""
    false: list[str] = []
    misnamed: list[str] = []
    for record in raised:
        second = (record.time - START).total_seconds()
        # A solver stays hung until a cycle needs it, and none does while the plant is not seen.
        ends_s = (
            f.until_s + (LONGEST_S if f.kind == "hung solver" else AFTERMATH_S) for f in faults
        )
        kinds = [
            f.kind for f, end_s in zip(faults, ends_s, strict=True) if f.from_s <= second <= end_s
        ]
        if not any(record.fields["cause"] in ALARMS[kind] for kind in kinds):
            text = (
                f"{record.time:%F %T}: {record.fields['subject']} {record.fields['text']} {kinds}"
            )
            of_the_plant = any(set(ALARMS[kind]) - {"fallback"} for kind in kinds)
            (misnamed if of_the_plant else false).append(text)
    return false, misnamed


def report(soak: Soak, faults: list[InjectedFault], days: int) -> bool:
    """Print the table, and the details on standard error. Returns whether every promise is kept."""
    false, misnamed = wrong_alarms(soak.raised, faults)
    failures = {
        "Forbidden writes": soak.plant.forbidden,
        "Days with a tank out of a band that level control kept": days_out_of_band(soak, days),
        "Tanks that ran dry where level control served all": unserved(soak),
    }
    doubtful = {"False alarms": false, "Alarms that name another fault": misnamed}
    print(dict(sorted(soak.counts.items())), file=sys.stderr)
    for title, lines in (failures | doubtful).items():
        print(*(f"{title}: {line}\n" for line in lines[:20]), sep="", end="", file=sys.stderr)
    first_mb, last_mb = memory_mb(soak)
    rows = {
        "Faults": len(faults),
        "Time in control": f"{soak.counts['hours in control'] / (24 * days):.0%}",
        "Writes": soak.counts["writes ok"] + soak.counts["writes failed"],
        "Alarms": len(soak.raised),
        **{title: len(lines) for title, lines in (failures | doubtful).items()},
        "Memory in the first week, and in the last": f"{first_mb:.0f} MB, {last_mb:.0f} MB",
    }
    print_table((f"In {days} days", "Count"), rows.items())
    flat = last_mb <= FLAT * first_mb
    return flat and not any(failures.values()) and len(false) <= max(days / 30, 1)


def memory_mb(soak: Soak) -> tuple[float, float]:
    """Of daemon and planner. The planner's varies from plan to plan, so weeks are compared."""
    first, last = (np.max(week, axis=0).sum() for week in (soak.memory_mb[:7], soak.memory_mb[-7:]))
    return first, last


def prepared(folder: Path, days: int, seed: int) -> tuple[Soak, list[InjectedFault], DemandTable]:
    site, span_s = soak_site(folder, seed), days * DAY_S
    table = DemandTable.synthetic(site, START, span_s, seed)
    faults = random_faults(site, days, seed)
    problem = with_bursts(site.problem(START, span_s, table.profile(START, span_s)), faults)
    soak = Soak(site, with_mismatch(problem, 1, WEAK), seed)
    soak.schedule(faults)
    return soak, faults, table


def main(days: int = 30, seed: int = 1) -> int:
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        soak, faults, table = prepared(Path(folder), days, seed)
        with closing(Journal(soak.site.journal_path)) as journal:
            table.seed(journal, START)
            asyncio.run(soak.run(journal))
    return int(not report(soak, faults, days))


if __name__ == "__main__":
    tune_process()
    sys.exit(main(*map(int, sys.argv[1:])))
