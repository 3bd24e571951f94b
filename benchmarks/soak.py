"""The daemon through months of random faults: python benchmarks/soak.py [DAYS] [SEED]

The example site, simulated, with synthetic demand, over OPC UA on a fast clock. A second plant
lives through the same faults under level control. Exit status 1 if a promise is broken.
"""

import asyncio
import gc
import logging
import math
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from audited_plant import AuditedPlant
from mpcd.clock import SimulatedClock
from mpcd.commands.init import EXAMPLE
from mpcd.demand.table import DemandTable
from mpcd.service.daemon import run_daemon
from mpcd.simulation.server import plant_server
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd.tuning import tune_process
from mpcd_adapters.journal import Journal, Record
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Profile

START = datetime(2026, 2, 2, tzinfo=UTC)
FAULTS_PER_DAY, LONGEST_H = 2, 6
PUMP_FAULTS = {"trip": "is tripped", "manual": "is in manual", "untold trip": None}
SENSOR_FAULTS = ("no level", "frozen level", "jumped level")
KINDS = (
    *PUMP_FAULTS,
    *SENSOR_FAULTS,
    *("double demand", "server down", "refused write", "enable off", "hung solver", "dead solver"),
)
FLAT = 1.05
"""The most that memory may grow after the first week."""


@dataclass(frozen=True)
class Fault:
    kind: str
    from_s: int
    until_s: int
    pump: str
    tank: str


def soak_site(folder: Path) -> Site:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    rules = 'mode = "control"\nsample = "4 min"\nmin_run = "10 min"\nmin_rest = "10 min"'
    text = EXAMPLE.read_text().replace('mode = "advisory"', f"{rules}\nmax_starts = 8")
    text = text.replace(":4840", f":{port}").replace('"5 s"', '"1 s"')
    for pump in load_site(EXAMPLE).plant.pumps:
        tags = f'auto = "ns=2;s={pump}.Auto", tripped = "ns=2;s={pump}.Trip"'
        text = text.replace(f's={pump}.Run"', f's={pump}.Run", {tags}')
    (folder / "site.toml").write_text(f'{text}[metrics]\nlisten = "off"\n[status]\nlisten = "off"')
    return load_site(folder / "site.toml")


def random_faults(site: Site, days: int, seed: int) -> list[Fault]:
    """Faults may overlap, unless they would be in the same equipment."""
    random, plant, faults = np.random.default_rng(seed), site.plant, []
    busy_until_s: dict[str, int] = {}
    for from_s in np.sort(random.integers(HOUR_S, days * DAY_S, FAULTS_PER_DAY * days)).tolist():
        kind, pump, tank = (str(random.choice(of)) for of in (KINDS, plant.pumps, plant.tank_names))
        part = pump if kind in PUMP_FAULTS else tank if kind in SENSOR_FAULTS else kind
        if busy_until_s.get(part, 0) < from_s:
            busy_until_s[part] = from_s + int(random.integers(300, LONGEST_H * HOUR_S))
            faults.append(Fault(kind, from_s, busy_until_s[part], pump, tank))
    return faults


def with_bursts(problem: Problem, faults: list[Fault]) -> Problem:
    bursts = [fault for fault in faults if fault.kind == "double demand"]
    edges_s = np.union1d(
        problem.demand_m3h.edges_s, [s for f in bursts for s in (f.from_s, f.until_s)]
    )
    edges_s = edges_s[edges_s <= problem.duration_s].astype(int)
    demand_m3h = problem.demand_m3h.at(edges_s[:-1])
    for burst in bursts:
        during = (burst.from_s <= edges_s[:-1]) & (edges_s[:-1] < burst.until_s)
        demand_m3h[during, problem.plant.tank_names.index(burst.tank)] *= 2
    return replace(problem, demand_m3h=Profile(edges_s, demand_m3h))


class Soak:
    def __init__(self, site: Site, problem: Problem) -> None:
        self.site = site
        self.clock = SimulatedClock(START, START + timedelta(seconds=problem.duration_s))
        self.plant, self.rival = (AuditedPlant(site, problem, self.clock) for _ in range(2))
        self._serving, self._refused = AsyncExitStack(), set[str]()
        # One server throughout: it lives in this process, whose memory is being measured.
        self._server = plant_server(
            site, self.plant, site.opcua.endpoint, self._refused.__contains__
        )
        self.counts: Counter[str] = Counter()
        self.memory_mb: list[list[float]] = []

    async def _serve(self) -> None:
        await self._serving.enter_async_context(self._server)

    async def _strike(self, fault: Fault, begins: bool) -> None:
        kind, plant = fault.kind, self.plant
        if kind in PUMP_FAULTS:
            for one in (plant, self.rival):
                one.hold(fault.pump, 0.0, PUMP_FAULTS[kind]) if begins else one.release(fault.pump)
        elif kind in SENSOR_FAULTS and begins:
            held_m3 = plant.true_m3(fault.tank)
            shows = (lambda _: math.nan, lambda _: held_m3, lambda m3: m3 + 600)
            plant.sensors[fault.tank] = shows[SENSOR_FAULTS.index(kind)]
        elif kind in SENSOR_FAULTS:
            del plant.sensors[fault.tank]
        elif kind == "server down":
            await (self._serving.aclose() if begins else self._serve())
        elif kind == "refused write" and (tag := self.site.opcua.pumps[fault.pump].command):
            self._refused ^= {tag.node}
        elif kind == "enable off":
            plant.set_enabled(not begins)
        elif kind.endswith("solver") and begins:
            for pid in worker_pids():
                os.kill(pid, signal.SIGSTOP if kind == "hung solver" else signal.SIGKILL)

    async def _measure(self) -> None:
        gc.collect()
        self.memory_mb.append([resident_mb(os.getpid()), sum(map(resident_mb, worker_pids()))])

    def _count(self, records: Sequence[Record]) -> None:
        for record in records:
            if record.kind == "fallback":
                self.counts[f"fallbacks to {record.name}"] += 1
            elif record.kind in ("cycle", "write"):
                self.counts[f"{record.kind}s {'ok' if record.fields['ok'] else 'failed'}"] += 1
            elif record.kind == "guard" and record.fields["rule"]:
                self.counts[f"guard: {record.fields['rule']}"] += 1

    async def run(self, faults: list[Fault], journal: Journal) -> None:
        for fault in faults:
            for second, begins in ((fault.from_s, True), (fault.until_s, False)):
                self.clock.at(
                    START + timedelta(seconds=second), partial(self._strike, fault, begins)
                )
        self.clock.every(DAY_S, START + timedelta(hours=23, minutes=1), self._measure)
        async with self._serving:
            await self._serve()
            await run_daemon(self.site, self.clock, journal, asyncio.Event(), self._count)


def worker_pids() -> list[int]:
    return [child.pid for child in multiprocessing.active_children() if child.pid]


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def daily_lows_m3(plant: AuditedPlant, days: int) -> Floats:
    """[day, tank]"""
    volume_m3 = plant.operation()[1].volume_at(np.arange(0, days * DAY_S, 60))
    return np.asarray(volume_m3.reshape(days, 1440, -1).min(axis=1))


def main(days: int = 90, seed: int = 1) -> int:
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        site, span_s = soak_site(Path(folder)), days * DAY_S
        table, faults = (
            DemandTable.synthetic(site, START, span_s, seed),
            random_faults(site, days, seed),
        )
        soak = Soak(
            site, with_bursts(site.problem(START, span_s, table.profile(START, span_s)), faults)
        )
        with closing(Journal(site.journal_path)) as journal:
            table.seed(journal, START)
            asyncio.run(soak.run(faults, journal))
    print(f"{days} days, seed {seed}; faults:", dict(Counter(fault.kind for fault in faults)))
    print(dict(sorted(soak.counts.items())))
    print("forbidden writes:", len(soak.plant.forbidden), *soak.plant.forbidden[:20], sep="\n  ")
    ours, theirs = (daily_lows_m3(plant, days) for plant in (soak.plant, soak.rival))
    emptied = 0
    for k, tank in enumerate(site.plant.tanks):
        below = [np.flatnonzero(lows[:, k] < tank.min_m3).tolist() for lows in (ours, theirs)]
        emptied += int(((ours[:, k] <= 0) & (theirs[:, k] > 0)).sum())
        print(
            f"{tank.name}: lowest {ours[:, k].min():.0f} m3, under level control"
            f" {theirs[:, k].min():.0f}; days below its minimum of {tank.min_m3:.0f}: {below[0]},"
            f" under level control {below[1]}"
        )
    highest_m3 = soak.plant.operation()[1].volume_m3.max(axis=0)
    print("fullest, as a share of the maximum:", (highest_m3 / site.plant.max_m3).round(3))
    # The worker's memory varies from plan to plan, so whole weeks are compared.
    memory_mb = np.array(soak.memory_mb)
    early, late = memory_mb[:7].max(axis=0), memory_mb[-7:].max(axis=0)
    print(
        "MB in all, by week:",
        [round(week.max()) for week in np.array_split(memory_mb.sum(axis=1), -(-days // 7))],
    )
    print(f"MB of daemon and worker: first week {early.round()}, last week {late.round()}")
    return int(bool(soak.plant.forbidden or emptied or late.sum() > FLAT * early.sum()))


if __name__ == "__main__":
    tune_process()
    sys.exit(main(*map(int, sys.argv[1:])))
