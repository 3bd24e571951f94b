"""Every method on every case, by the referees: python benchmarks/methods.py DATA

Each uses one core, so two run at once. It takes half an hour.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from cases import NETWORKS, planned
from mpcd_models.planners import METHODS

SECONDS = {"zone": 30, "anytown-3": 30, "vanzyl": 30, "net3": 30, "richmond": 30}
SECONDS |= {"ctown": 120, "ctown-case1": 120, "net6": 120}


def cell(data: Path, case: str, seconds: float, method: str) -> str:
    flags = "--method", method, "--time-limit", str(seconds)
    scored = planned(data, case, *flags)
    run, verdict = scored.run, scored.verdict
    print(case, method, f"{run.seconds:.1f} s, {run.peak_mb:.0f} MB", verdict, file=sys.stderr)
    if not verdict:
        print(run.errors, file=sys.stderr)
        return "-" if run.status == 2 else "failed"
    if bool(verdict["violations"]) != bool(run.result["violations"]):
        print("mpcd and the referee disagree:", run.result["violations"], file=sys.stderr)
    cost = scored.cost_per_day
    figure = f"{cost:,.0f}" if cost >= 10_000 else f"{cost:,.2f}"
    early = f" ({run.seconds:.0f} s)" * (run.seconds < 0.8 * seconds)
    return figure + "\\*" * bool(verdict["violations"]) + early


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=["zone", *NETWORKS], default=list(SECONDS))
    methods = [method for method in METHODS if method != "level"]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=methods)
    parser.add_argument("--time-limit", type=float, help="in place of each case's own")
    options = parser.parse_args()
    print("| Case | Limit |", " | ".join(f"`{method}`" for method in options.methods), "|")
    print("| --- " * (2 + len(options.methods)) + "|")
    for case in options.cases:
        seconds = options.time_limit or SECONDS.get(case, 60)
        run = partial(cell, options.data, case, seconds)
        with ThreadPoolExecutor(2) as pool:
            row = " | ".join(pool.map(run, options.methods))
        print(f"| {case} | {seconds:g} s | {row} |", flush=True)


if __name__ == "__main__":
    main()
