"""`mpcd savings` against the truth: python benchmarks/savings.py DATA [SEED ...]

The daemon's cycle runs the zone for September 2022 on a synthetic plant with noise and lag, each of
whose states has another flow and power than the site file says. The true saving is from that
plant's own level control. Two weeks in advisory mode come first, as in commissioning.
With `--old`, its PLC runs in one of three ways that the site file does not say.
Even seeds have a power tag on each station, and odd ones only a meter.
"""

import argparse
import asyncio
import logging
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

import numpy as np

from audited_plant import FIELD, AuditedPlant
from measure import run_mpcd
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison
from mpcd.site.load import load_site
from mpcd.site.site import Site
from mpcd.studies.closed_loop import closed_loop
from mpcd.tuning import tune_process
from mpcd_adapters.journal import Journal
from mpcd_models.calendar import Calendar
from mpcd_models.correction import scaled
from mpcd_models.planners.level_control import ladder
from mpcd_models.plant import Stage, State
from mpcd_models.problem import Problem
from mpcd_models.windows import Window

TAGS = """
[meters.main]
stations = ["east", "west"]
[opcua]
endpoint = "opc.tcp://127.0.0.1:4840"
enable = "ns=2;s=Enable"
heartbeat = "ns=2;s=Beat"
tanks.tower = { node = "ns=2;s=Level", unit = "m3" }
flows."{station}" = { node = "ns=2;s={station}.Flow", unit = "m3/h" }
pumps."{pump}" = { status = "ns=2;s={pump}.Running", command = "ns=2;s={pump}.Run" }
"""
POWER = 'power."{station}" = { node = "ns=2;s={station}.kW", unit = "kW" }'
METER = 'meters.main = { node = "ns=2;s=Meter", unit = "kW" }'
ADVISED_S = 14 * 86400
NIGHT, EVENING = Window(minutes=(22 * 60, 6 * 60)), Window(frozenset(range(5)), (16 * 60, 20 * 60))
OLD_CONTROLS = {
    "low": ((0.25, 0.6), ()),
    "night": ((0.3, 0.45), ((NIGHT, (0.85, 0.96)),)),
    "evening": ((0.75, 0.9), ((EVENING, (0.3, 0.4)),)),
}
"""The duty's start and stop as shares of the band, and those in some hours."""


def with_old_control(truth: Problem, calendar: Calendar, name: str) -> Problem:
    """Each further stage of the tank's stations starts and stops 8% of the band lower."""
    (tank,), (usual, periods), lower = truth.plant.tanks, OLD_CONTROLS[name], count(0, 0.08)

    def stage(state: State, by: float) -> Stage:
        def levels_m3(shares: tuple[float, float]) -> tuple[float, float]:
            start, stop = (tank.min_m3 + max(share - by, 0.05) * tank.band_m3 for share in shares)
            return start, max(stop, start + 0.1 * tank.band_m3)

        return Stage(
            (state,), levels_m3(usual), tuple((w, levels_m3(s)) for w, s in periods), calendar
        )

    stations = (
        replace(s, stages=tuple(stage(state, next(lower)) for state in ladder(s, {})))
        for s in truth.plant.stations
    )
    return replace(truth, plant=replace(truth.plant, stations=tuple(stations)))


def unlike(truth: Problem, seed: int) -> Problem:
    """Stations give up to 10% less and draw up to 8% more or less, and their states vary by 2%."""
    random = np.random.default_rng(seed)
    own = {s.name: random.uniform([0.9, 0.92], [1.0, 1.08]) for s in truth.plant.stations}
    plant = scaled(truth.plant, lambda s, _: tuple(own[s.name] * random.normal(1, 0.02, 2)))
    return replace(truth, plant=plant)


def operate(
    site: Site,
    truth: Problem,
    table: DemandTable,
    seed: int,
    events: Callable[[SimulatedClock, AuditedPlant], None] = lambda *_: None,
) -> Comparison:
    """Leaves the site's journal, and returns what truly happened."""
    clock = SimulatedClock(truth.start, truth.start + timedelta(seconds=truth.duration_s))
    plant = AuditedPlant(site, truth, clock, replace(FIELD, seed=seed))
    with closing(Journal(site.journal_path)) as journal:
        journal._db.execute("PRAGMA synchronous = OFF")
        table.seed(journal, truth.start)
        worker = InProcess(site.control.method)
        Controller(site, plant, clock, journal, worker, lambda _: None).schedule()
        events(clock, plant)
        asyncio.run(clock.run(asyncio.Event()))
        return closed_loop(site, "", "", plant, journal)


def wearing(pump: str, days: int) -> Callable[[SimulatedClock, AuditedPlant], None]:
    """It loses 8% of its flow, a little each day."""

    def events(clock: SimulatedClock, plant: AuditedPlant) -> None:
        async def wear() -> None:
            plant.wear(pump, 0.08 * plant.second / (days * 86400))

        clock.every(86400, clock.now() + timedelta(days=1), wear)

    return events


def zone(data: Path, folder: Path, tags: str, control: str) -> Site:
    text = (data / "zone/site.toml").read_text().replace('tariff = "time_of_use"', "")
    text = text.replace("[tanks.tower]", f'{control}\n[tanks.tower]\ndiameter = "30 m"')
    (path := folder / "site.toml").write_text(text + TAGS + tags)
    return load_site(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("seeds", type=int, nargs="*", default=range(10))
    parser.add_argument("--mode", default="control")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--worn", metavar="PUMP", help="show pump health in place of the saving")
    parser.add_argument("--old", choices=OLD_CONTROLS, help="how the PLC runs the pumps")
    options = parser.parse_args()
    tune_process()
    logging.disable()
    print("| Seed | True saving | Stated | Range | Error, of the bill | Bill's error | Time |")
    print("| --- " * 7 + "|")
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as name:
            control = f'mode = "{options.mode}"\nforecast = "ndf"\nsample = "2 min"'
            site = zone(options.data, Path(name), METER if seed % 2 else POWER, control)
            table = DemandTable.read(site, options.data / "zone/demand.csv")
            start, span_s = datetime.fromisoformat("2022-08-31T22:00Z"), options.days * 86400
            truth = unlike(site.problem(start, span_s, table.profile(start, span_s)), seed)
            before = start - timedelta(seconds=ADVISED_S + 4 * 3600)
            advised = site.problem(before, ADVISED_S, table.profile(before, ADVISED_S))
            if options.old:
                truth, advised = (
                    with_old_control(p, site.calendar, options.old) for p in (truth, advised)
                )
            operate(site.with_control(mode="advisory"), unlike(advised, seed), table, seed)
            if options.worn:
                operate(site, truth, table, seed, wearing(options.worn, options.days))
                print(seed, *run_mpcd("savings", site.path).result["pump_health"], sep="\n")
                continue
            true = operate(site, truth, table, seed).summary()
            run = run_mpcd("savings", site.path, "--month", "2022-09")
        assert run.result, run.errors
        stated, bill = run.result, true["cost"]
        covered = stated["saving_low"] <= true["saving"] <= stated["saving_high"]
        print(
            f"| {seed} | {true['saving']:.0f} | {stated['saving']:.0f}"
            f" | {stated['saving_low']:.0f} to {stated['saving_high']:.0f}"
            f"{'' if covered else ', missed'}"
            f" | {(stated['saving'] - true['saving']) / bill:+.2%}"
            f" | {stated['cost'] / bill - 1:+.2%}"
            f" | {run.seconds:.0f} s |",
            *([stated["missed"], stated["baseline_error_percent"]] if stated["missed"] else []),
            flush=True,
        )


if __name__ == "__main__":
    main()
