"""Plan public EPANET networks through the installed command, scored by their referee.

    python benchmarks/networks.py DATA [CASE ...]

DATA holds networks/ and referee.py. All cases take about twenty minutes.
"""

import argparse
import tempfile
from pathlib import Path

from measure import referee, run_mpcd

ANYTOWN = "--grid 60 --never-full --min-pressure 55=42 --min-pressure 90=51 --min-pressure 170=30"
DRIVES = "--variable-speed PU1 --variable-speed PU2 --variable-speed PU3"
# name: file, flags, seconds
CASES = {
    **{f"anytown-{n}": ("anytown", f"--max-starts {n} {ANYTOWN}", 60) for n in (1, 2, 3)},
    "vanzyl": ("vanzyl", "--max-starts 3 --min-pressure 14", 60),
    "net3": ("net3", "--max-starts 3 --min-pressure 14", 60),
    "richmond": ("richmond", "--max-starts 4", 60),
    "ctown": ("ctown", "--max-starts 6", 120),
    "ctown-case1": ("ctown-case1", "", 120),
    "ctown-case2": ("ctown-case2", "", 120),
    "ctown-case2-drives": ("ctown-case2", DRIVES, 120),
    "net6": ("net6", "--end own", 300),
}


def score(data: Path, case: str) -> str:
    name, flags, seconds = CASES[case]
    network = data / "networks" / f"{name}.inp"
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        limit = "--time-limit", str(seconds)
        run = run_mpcd("plan", network, *flags.split(), *limit, "--events", events)
        verdict = referee(data / "referee.py", network, events, *flags.split())
    return (
        f"| {case} | {verdict['own_controls_cost_per_day']:,.2f} | {verdict['cost_per_day']:,.2f}"
        f" | {run.result['cost_per_day']:,.2f} | {verdict['starts']} | {len(verdict['violations'])}"
        f" | {run.seconds:.1f} of {seconds} s | {run.peak_mb:.0f} MB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    options = parser.parse_args()
    print(
        "| Case | Own controls | By the referee | Reported | Starts | Violations | Time | Memory |"
    )
    print("| --- " * 8 + "|")
    for case in options.cases or CASES:
        print(score(options.data, case), flush=True)


if __name__ == "__main__":
    main()
