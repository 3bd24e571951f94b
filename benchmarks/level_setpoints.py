"""Control through level setpoints beside direct commands: python benchmarks/level_setpoints.py DATA

For each case it also kills mpcd at every write and every quarter of an hour, and leaves the PLC
alone with the levels of that moment for a week of the true demand.
"""

import sys
import tempfile
from bisect import bisect_right
from collections.abc import Iterator
from datetime import timedelta
from itertools import compress, product
from pathlib import Path

import numpy as np

from mpcd.control.worker import InProcess
from mpcd.report.comparison import Comparison
from mpcd.site.site import Site
from mpcd.studies.options import Study
from mpcd.studies.replay.prepare import prepare
from mpcd.studies.studied_site import studied_site
from mpcd.tuning import tune_process
from mpcd_adapters.journal import Journal
from mpcd_models.forecast import WEEK_S
from mpcd_models.profile import Floats

ZONE = """
[level_setpoints."{pump}"]
start = ["1545 m3", "5865 m3"]
stop = ["1635 m3", "5955 m3"]
[level_setpoints]
E2.usual = ["4200 m3", "5775 m3"]
E1.usual = ["3750 m3", "5325 m3"]
E3.usual = ["3300 m3", "4875 m3"]
W1.usual = ["2850 m3", "4425 m3"]
W2.usual = ["2400 m3", "3975 m3"]
"""
RESERVOIR = """
[level_setpoints."{pump}"]
start = ["215 m3", "900 m3"]
stop = ["255 m3", "940 m3"]
[level_setpoints]
GMB1.usual = ["650 m3", "910 m3"]
GMB2.usual = ["550 m3", "910 m3"]
"""
EVERY_S, SCAN_S = 900, 60


def replayed(text: str, options: Study) -> tuple[Site, Comparison, Journal]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "site.toml").write_text(text)
        site, journal = studied_site(path, options), Journal()
        return site, prepare(site, options).run(InProcess("milp"), journal, lambda _: None), journal


def moments(site: Site, result: Comparison, journal: Journal) -> Iterator[tuple[int, Floats]]:
    """A second, and the levels [pump, (start, stop)] that a death just then could leave."""
    pumps, start, span_s = site.plant.pumps, result.problem.start, result.problem.duration_s
    levels = np.array([site.file.setpoint_limits[pump].usual for pump in pumps])
    seconds, history = [0], [levels]
    for record in journal.read(["level_setpoints"], start, start + timedelta(seconds=span_s)):
        second, p = int((record.time - start).total_seconds()), pumps.index(record.name)
        new = record.fields["start_m3"], record.fields["stop_m3"]
        for pair in ((min(new[0], levels[p, 0]), max(new[1], levels[p, 1])), new):
            levels = levels.copy()
            levels[p] = pair
            yield second, levels
        seconds.append(second)
        history.append(levels)
    yield from ((s, history[bisect_right(seconds, s) - 1]) for s in range(0, span_s, EVERY_S))


def after_death(site: Site, result: Comparison, journal: Journal) -> tuple[int, float, float]:
    """How many deaths, and the least and most volume in the weeks after. Demand repeats."""
    plant, problem, pumps = site.plant, result.problem, site.plant.pumps
    seconds, levels = map(np.array, zip(*moments(site, result, journal), strict=True))
    volume_m3 = result.outcome.trajectory.volume_at(seconds)[:, 0]
    called = result.outcome.schedule.settings.at(np.maximum(seconds - 1, 0)) > 0
    sets = (set(compress(pumps, on)) for on in product((0, 1), repeat=len(pumps)))
    flow_m3h = np.array([sum(s.state_of(on).flow_m3h for s in plant.stations) for on in sets])
    demand_m3h = problem.demand_m3h.at(np.arange(0, problem.duration_s, SCAN_S))[:, 0]
    places, low_m3, high_m3 = 2 ** np.arange(len(pumps))[::-1], np.inf, -np.inf
    for scan in range(WEEK_S // SCAN_S):
        m3 = volume_m3[:, None]
        called = (called | (m3 <= levels[..., 0])) & (m3 < levels[..., 1])
        drawn_m3h = demand_m3h[(seconds // SCAN_S + scan) % len(demand_m3h)]
        volume_m3 = volume_m3 + (flow_m3h[called @ places] - drawn_m3h) * SCAN_S / 3600
        low_m3, high_m3 = min(low_m3, volume_m3.min()), max(high_m3, volume_m3.max())
    return len(seconds), low_m3, high_m3


def row(name: str, text: str, limits: str, options: Study) -> str:
    direct = replayed(text, options)[1]
    site, steered, journal = replayed(text + limits, options)
    costs = [each.summary()["cost"] + each.summary()["refill_cost"] for each in (direct, steered)]
    starts = [sum(each.outcome.starts.values()) for each in (direct, steered)]
    start, days = steered.problem.start, steered.problem.duration_s / 86400
    moves = len(journal.read(["level_setpoints"], start, start + timedelta(days)))
    deaths, low_m3, high_m3 = after_death(site, steered, journal)
    broken = len(steered.outcome.violations) + steered.facts["hand_backs"]
    return (
        f"| {name} | {100 * (costs[1] / costs[0] - 1):+.2f}% | {starts[1]} ({starts[0]}) | {broken}"
        f" | {moves / days:.0f} | {deaths:,} | {low_m3:,.0f} to {high_m3:,.0f} m3"
        f" ({site.plant.min_m3[0]:,.0f} to {site.plant.max_m3[0]:,.0f}) |"
    )


def main(data: Path, only: str = "") -> None:
    tune_process()
    zone = Study(demand=data / "zone/demand.csv", start="2022-09-05T00:00", hours=720)
    records = str(data / "measured/reservoir-scada.csv")
    measured = Study(telemetry=records, start="2024-01-22T00:00", hours=504)
    print("| Case | Cost | Starts | Violations, hand-backs | Moves a day | Deaths | After them |")
    print("| --- " * 7 + "|")
    for name, path, limits, options in (
        ("zone", "zone/site.toml", ZONE, zone),
        ("measured", "measured/reservoir.toml", RESERVOIR, measured),
    ):
        if only in name:
            print(row(name, (data / path).read_text(), limits, options), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *sys.argv[2:])
