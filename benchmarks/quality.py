"""The three C-Town cases of Abdallah and Kapelan (2019), and the search for their chlorine limit.

    python benchmarks/quality.py DATA [CASE ...] [--method NAME] [--time-limit SECONDS]

DATA holds networks/, and may hold referee.py. All cases take up to 35 minutes.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

from measure import run_mpcd, verdict_on

LIMIT_MG_L = 0.28
SITE = """
version = 1
site = {{ name = "C-Town", timezone = "UTC" }}
network = {{ file = {file} }}

[quality]
pump_dose = "0.5 mg/l"
dose_at = {{ T2 = "0.5 mg/l", T6 = "0.5 mg/l" }}
initial = "0 mg/l"
initial_at = {{ T2 = "0.5 mg/l", T6 = "0.5 mg/l" }}
bulk_decay_per_day = 0.55
wall_decay_m_per_day = 0
step = "5 min"
min_chlorine = {limit}
search = {search}
"""
STEADY_T3 = "[tanks.T3]\nflow_weight = 0.1\n"
DRIVES = "--variable-speed PU1 --variable-speed PU2 --variable-speed PU3"


class Case(NamedTuple):
    network: str
    more: str = ""
    flags: str = ""
    paper: str = ""
    """Its Table 1: cost per day, pump switches, time, and weighted chlorine."""


CASES = {
    "I": Case("ctown-case1", paper="381.10 | 342 | 738 s | | | 0.435"),
    "II": Case("ctown-case2", STEADY_T3, paper="394.60 | 367 | 714 s | | | 0.419"),
    "III": Case("ctown-case2", STEADY_T3, DRIVES, "385.04 | 301 | 1,362 s | | | 0.429"),
    "search": Case("ctown-case2"),
}


def score(data: Path, name: str, method: str, seconds: float) -> tuple[str, str]:
    """A row of the table, and what a search found."""
    case = CASES[name]
    network, flags = (data / "networks" / f"{case.network}.inp").resolve(), case.flags.split()
    with tempfile.TemporaryDirectory() as folder:
        site, events = Path(folder, "site.toml"), Path(folder, "events.csv")
        file, search = json.dumps(str(network)), json.dumps(not case.paper)
        site.write_text(SITE.format(file=file, limit=LIMIT_MG_L, search=search) + case.more)
        how = "--hours", "168", "--method", method, "--time-limit", str(seconds)
        run = run_mpcd("plan", site, *how, *flags, "--events", events)
        if not run.result:
            return f"| {name} | `{method}` | no plan |", run.errors
        verdict = verdict_on(run.result, data / "referee.py", network, events, *flags)
    quality, found = run.result["quality"], run.result.get("chlorine_search")
    row = (
        f"| {name} | `{method}` | {verdict['cost_per_day']:,.2f} | {verdict['starts']}"
        f" | {run.seconds:.0f} s"
        f" | {quality['lowest_chlorine_mg_l']:.3f} at {quality['lowest_chlorine_node']}"
        f" | {len(quality['low_nodes'])} | {quality['weighted_chlorine_mg_l']:.3f}"
        f" | {len(verdict['violations'])} |"
    )
    return row, f"{method}: {json.dumps(found)}" if found else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--method", action="append", help="By default ielgp and milp.")
    parser.add_argument("--time-limit", type=float, default=300, metavar="SECONDS")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}; there are {', '.join(CASES)}")
    print(
        "| Case | Method | Cost per day | Starts | Time | Lowest chlorine"
        f" | Nodes below {LIMIT_MG_L} | Weighted chlorine | Referee's violations |"
    )
    print("| --- " * 9 + "|")
    notes = []
    for name in options.cases or CASES:
        if paper := CASES[name].paper:
            print(f"| {name} | the paper | {paper} | |")
        for method in options.method or (["ielgp", "milp"] if paper else ["milp"]):
            row, note = score(options.data, name, method, options.time_limit)
            print(row, flush=True)
            notes += [note] if note else []
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
