"""The default method beside its rivals, over five seeds: python benchmarks/records.py DATA

A rival gets twice the time, and two run at once. The rivals
need pymoo, and cbc on the PATH. On Poormond and Simple FSD the rival is Gurobi, by its published
costs. With `--alone` it takes 25 minutes, and else 40.
"""

import argparse
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from cases import DAYS, Scored, planned
from measure import MPCD

RIVALS = sys.executable, Path(__file__).with_name("rivals.py")
SECONDS = {"zone": 3, "vanzyl": 10, "net3": 10, "richmond": 20, "ctown": 30}
SECONDS |= {f"anytown-{n}": 10 for n in (1, 2, 3)} | {f"fsd-{n}": 5 for n in DAYS}
SECONDS |= {f"poormond-{n}{grid}": 20 for grid in ("", "-hourly") for n in DAYS}
HEADINGS = "Case", "Method", "Limit", "Valid", "Median", "Worst", "Most starts", "Longest"


def rivals_on(case: str) -> tuple[str, ...]:
    if case == "zone":
        return "highs", "cbc"
    return () if case.startswith(("poormond", "fsd")) else ("ga", "pso")


def scored(data: Path, case: str, method: str, seconds: int, seed: int) -> Scored:
    flags = "--method", method, "--time-limit", str(seconds), "--seed", str(seed)
    result = planned(data, case, *flags, program=MPCD if method == "milp" else RIVALS)
    print(case, method, seed, result.verdict or result.run.errors, file=sys.stderr, flush=True)
    return result


def row(runs: list[Scored]) -> str:
    """A run that breaks a limit ranks below all that do not."""
    costs = [run.cost_per_day if run.valid else float("inf") for run in runs]
    median, worst = (
        f"{cost:,.2f}".replace("inf", "none") for cost in (statistics.median(costs), max(costs))
    )
    starts = max((sum(run.run.result["starts"].values()) for run in runs if run.valid), default="")
    longest_s = max(run.run.seconds for run in runs)
    valid = sum(run.valid for run in runs)
    return f"{valid} of {len(runs)} | {median} | {worst} | {starts} | {longest_s:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=SECONDS, default=list(SECONDS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--alone", action="store_true", help="without the rivals")
    parser.add_argument("--time-limit", type=int, help="in place of each case's own")
    options = parser.parse_args()
    print("|", " | ".join(HEADINGS), "|\n" + "| --- " * len(HEADINGS) + "|")
    for case in options.cases:
        rivals = () if options.alone else rivals_on(case)
        for methods, at_once in ((("milp",), 1), (rivals, 2)):
            seconds = at_once * (options.time_limit or SECONDS[case])
            with ThreadPoolExecutor(at_once) as pool:
                runs = {
                    method: pool.map(
                        partial(scored, options.data, case, method, seconds), range(options.seeds)
                    )
                    for method in methods
                }
            for method, seeds in runs.items():
                print(f"| {case} | `{method}` | {seconds} s | {row(list(seeds))} |", flush=True)


if __name__ == "__main__":
    main()
