"""Closed loops under time-of-use prices: python benchmarks/loop.py DATA [CASE ...]

A case is "zone", "works", a plant in DATA/loop, or any EPANET file. From such a file a synthetic
plant is made, with drifting demand in each zone, a burst, weaker pumps and rougher pipes. Its site
file is what `mpcd init` writes, and a model without prices gets a two-rate tariff.
"""

import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from epanet import toolkit as en

from cases import Scored, on_zone
from measure import (
    MPCD,
    chosen_cases,
    hours_of_supply,
    money,
    print_table,
    run_mpcd,
    starts,
    verdict_on,
)
from mpcd.site.network import load_network
from mpcd_models.hydraulics import conditions, toolkit
from mpcd_models.hydraulics.network import Hydraulics
from mpcd_models.profile import HOUR_S, Profile

HOURS = 168
HEADINGS = (
    "Case",
    "Cost per day",
    "Saving",
    "Starts, and the baseline's",
    "Least hours of supply, and the baseline's",
    "Hand-backs",
    "Limits broken",
    "Time",
)


def with_prices(model: Path, out: Path) -> None:
    network = load_network(model)
    with toolkit.opened(network.inp, network.encoding) as handle:
        if not any(any(pump.prices) for pump in network.pumps):
            hours = np.arange(0, 24 * HOUR_S, network.pattern_step_s) / HOUR_S
            rates = np.where((hours < 7) | (hours >= 23), 0.08, 0.2)
            en.setoption(handle, en.GLOBALPRICE, 1)
            en.setoption(handle, en.GLOBALPATTERN, toolkit.add_pattern(handle, "rates", rates))
        en.saveinpfile(handle, str(out))


def write_plant(model: Path, out: Path) -> None:
    network, random, span_s = load_network(model), np.random.default_rng(1), HOURS * HOUR_S
    usual = network.demand_m3h(0, span_s)
    drift = random.normal(0, 0.05, (HOURS, len(network.zones)))
    for hour in range(1, HOURS):
        drift[hour] += 0.7 * drift[hour - 1]
    ratios = (random.uniform(0.92, 1.03, len(network.zones)) + drift).clip(0.3)
    burst = random.integers(24, HOURS - 24)
    ratios[burst : burst + 4, random.integers(len(network.zones))] += 0.4
    hourly = Profile(np.arange(HOURS + 1) * HOUR_S, ratios)
    demand_m3h = replace(usual, values=usual.values * hourly.mean_over(usual.edges_s))
    strength = {pump.name: random.uniform(0.92, 1) for pump in network.pumps}
    hydraulics = Hydraulics(network, {}, 0, strength)
    with toolkit.opened(network.inp, network.encoding) as handle:
        conditions.set_time(handle, hydraulics, span_s)
        conditions.set_demand(handle, hydraulics, demand_m3h, span_s)
        conditions.set_pump_strength(handle, hydraulics)
        rougher = 0.95 if en.getoption(handle, en.HEADLOSSFORM) == en.HW else 1.2
        for link in toolkit.indexes(handle, en.LINKCOUNT):
            if en.getlinktype(handle, link) <= en.PIPE:
                roughness = en.getlinkvalue(handle, link, en.ROUGHNESS)
                en.setlinkvalue(handle, link, en.ROUGHNESS, roughness * rougher)
        en.saveinpfile(handle, str(out))


def made(model: Path, folder: Path) -> tuple[Path, Path]:
    """A site file, and its plant."""
    priced, site, plant = (folder / f"{model.stem}{end}" for end in (".inp", ".toml", "-plant.inp"))
    with_prices(model, priced)
    write_plant(priced, plant)
    subprocess.run([MPCD, "init", priced, "--out", site], check=True, capture_output=True)
    return site, plant


def replayed(data: Path, case: str, folder: Path) -> Scored:
    if case == "zone":
        return on_zone(data, "replay", 720)
    if case == "works":
        site, demand = data / "works/site.toml", data / "works/demand.csv"
        run = run_mpcd("replay", site, "--demand", demand, "--start=2026-11-23T00:00", "--hours=72")
        return Scored(run, run.result)
    if case.endswith(".inp"):
        site, plant = made(Path(case), folder)
    else:
        site, plant = data / f"loop/{case}.toml", data / f"loop/{case.split('-')[0]}-plant.inp"
    events = folder / "events.csv"
    run = run_mpcd("replay", site, "--plant", plant, f"--hours={HOURS}", "--events", events)
    return Scored(run, verdict_on(run.result, data / "loop_referee.py", site, plant, events))


def row(data: Path, case: str) -> tuple[object, ...]:
    with tempfile.TemporaryDirectory() as folder:
        scored = replayed(data, case, Path(folder))
    result, verdict = scored.run.result, scored.verdict
    if not result:
        return case, scored.run.errors.splitlines()[-1]
    over = f" ({verdict['gap_percent']:.2f}% over the optimum)" if "gap_percent" in verdict else ""
    return (
        Path(case).stem,
        money(scored.cost_per_day) + over,
        f"{result['saving_percent']:.1f}%",
        starts(result, result["baseline"]),
        hours_of_supply(result, result["baseline"]),
        result["hand_backs"],
        "; ".join(verdict["violations"]) or 0,
        f"{scored.run.seconds:.0f} s",
    )


def main(description: str | None, usual_cases: Sequence[str]) -> None:
    data, cases = chosen_cases(description, usual_cases)
    print_table(HEADINGS, (row(data, case) for case in cases))


if __name__ == "__main__":
    main(__doc__, ("vanzyl", "net3", "richmond", "ctown", "zone"))
