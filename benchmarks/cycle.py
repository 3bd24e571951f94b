"""The time of a warm control cycle, from reading to writing: python benchmarks/cycle.py DATA

The daemon's own cycle and worker process run on a simulated plant. Its first two are left out.
"""

import logging
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from cases import ZONE_WEEK
from mpcd.cli.logs import start_logging
from mpcd.control.cycle import Controller
from mpcd.control.worker import Worker
from mpcd.site.starter import write_starter
from mpcd.studies.options import Study
from mpcd.studies.replay.prepare import prepare
from mpcd.studies.studied_site import studied_site
from mpcd_adapters.journal import Journal

COLD = 2


def timed(name: str, path: Path, options: Study, horizon: str) -> str:
    replay = prepare(studied_site(path, options, varied={("control", "horizon"): horizon}), options)
    cycle, times_s = Controller.cycle, []

    async def timed_cycle(controller: Controller, *trigger: str) -> None:
        began = time.monotonic()
        await cycle(controller, *trigger)
        times_s.append(time.monotonic() - began)

    with (
        patch.object(Controller, "cycle", timed_cycle),
        closing(Worker(replay.site.control.method)) as worker,
        closing(Journal()) as journal,
    ):
        result = replay.run(worker, journal, lambda _: None)
    warm_s = times_s[COLD:]
    return (
        f"| {name}, {horizon} | {len(warm_s)} | {statistics.median(warm_s):.2f} s"
        f" | {max(warm_s):.2f} s | {result.facts['failed_cycles']}"
        f" | {len(result.outcome.violations)} |"
    )


def main(data: Path) -> None:
    start_logging(logging.ERROR)
    print("| Site | Cycles | Median | Worst | Failed | Violations |\n" + "| --- " * 6 + "|")
    zone = Study(demand=data / "zone/demand.csv", start=f"{ZONE_WEEK}", hours=22)
    print(timed("Zone", data / "zone/site.toml", zone, "168 h"), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder) / "ctown.toml"
        write_starter(data / "networks/ctown.inp", site)
        print(timed("C-Town", site, Study(hours=14), "48 h"))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
