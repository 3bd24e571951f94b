"""A month of the zone with a works and solar panels on its meter: python benchmarks/solar.py DATA

The load and the generation are synthetic, and the tariff is DATA/tariffs/pge.csv. The controller
knows only their past and present. The blind one plans for the pumps alone, and is then billed
with the rest of the meter.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from measure import run_mpcd
from mpcd.control.demand.table import DemandTable
from mpcd.site.load import load_site
from mpcd_models.evaluate import evaluate
from mpcd_models.schedule import Schedule
from peaks import ZONE, site_under

BESIDE = """other_load = { file = "beside.csv", column = "works" }
generation = { file = "beside.csv", column = "solar" }
[tariffs.pge]
export_price = 0.04
"""


def write_beside(path: Path, seed: int) -> None:
    """A works of 40 kW that adds 40 in working hours, and 250 kW of panels under passing clouds."""
    times = pd.date_range("2022-08-01", "2022-10-09", freq="15min", tz=ZONE, name="time")
    random, hour = np.random.default_rng(seed), times.hour.to_numpy() + times.minute.to_numpy() / 60
    drift = random.normal(0, [1.5, 0.04], (len(times), 2))
    for t in range(1, len(times)):
        drift[t] += 0.9 * drift[t - 1]
    works = 40 + 40 * ((times.day_of_week < 5) & (hour >= 7) & (hour < 17)) + drift[:, 0]
    clear = random.beta(5, 1.5, len(times) // 96 + 1).repeat(96)[: len(times)]
    solar = 250 * np.cos(((hour - 13) / 6.3).clip(-1, 1) * np.pi / 2) ** 1.5
    solar *= (clear + drift[:, 1]).clip(0.05, 1)
    pd.DataFrame({"works": works, "solar": solar}, times).round(1).to_csv(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    data, hours = options.data.resolve(), 720
    demand, sheet = data / "zone/demand.csv", (data / "tariffs/pge.csv").read_text()
    span = "--demand", demand, "--start=2022-09-01", f"--hours={hours}"
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        folder = Path(name)
        write_beside(folder / "beside.csv", options.seed)
        blind, aware = site_under(data, folder, "blind", sheet), folder / "aware.toml"
        aware.write_text(blind.read_text().replace("[tariffs.pge]\n", BESIDE))
        unaware = pool.submit(run_mpcd, "replay", blind, *span, "--events", folder / "events.csv")
        loop = run_mpcd("replay", aware, *span)
        assert loop.result and unaware.result().result, loop.errors
        site, switches = load_site(aware), dict[int, dict[str, float]]()
        for second, link, setting in pd.read_csv(folder / "events.csv").itertuples(index=False):
            switches.setdefault(second, {})[link] = setting
        start, span_s = datetime.fromisoformat(loop.result["start"]), hours * 3600
        truth = site.problem(start, span_s, DemandTable.read(site, demand).profile(start, span_s))
        billed = evaluate(truth, Schedule.from_switches(site.plant.pumps, switches, span_s))
    rows = {
        f"mpcd, in {loop.seconds / 60:.0f} min": loop.result,
        "Perfect foresight": loop.result["perfect_foresight"],
        "Blind": unaware.result().result | {"cost": billed.cost, "bill": [*map(vars, billed.bill)]},
        "Level control": loop.result["baseline"],
    }
    print("| Operation | Bill | Over foresight | Peaks, kW | End, m3 | Starts | Broken |")
    print("| --- " * 7 + "|")
    for who, own in rows.items():
        peaks = ", ".join(f"{c['quantity']:.0f}" for c in own["bill"] if c["kind"] == "peak")
        over = own["cost"] / rows["Perfect foresight"]["cost"] - 1
        print(
            f"| {who} | {own['cost']:,.0f} | {over:.2%}"
            f" | {peaks} | {own['tanks']['tower']['end_m3']:,.0f} | {sum(own['starts'].values())}"
            f" | {'; '.join(own['violations']) or 'none'} |"
        )


if __name__ == "__main__":
    main()
