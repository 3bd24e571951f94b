"""The benchmark cases, run through the installed command and scored by their referees.

DATA holds networks/, zone/, referee.py and zone_referee.py.
"""

import tempfile
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from measure import Run, referee, run_mpcd

ANYTOWN = "--grid 60 --never-full --min-pressure 55=42 --min-pressure 90=51 --min-pressure 170=30"
DRIVES = "--variable-speed PU1 --variable-speed PU2 --variable-speed PU3"
# name: file, flags
NETWORKS = {
    **{f"anytown-{n}": ("anytown", f"--max-starts {n} {ANYTOWN}") for n in (1, 2, 3)},
    "vanzyl": ("vanzyl", "--max-starts 3 --min-pressure 14"),
    "net3": ("net3", "--max-starts 3 --min-pressure 14"),
    "richmond": ("richmond", "--max-starts 4"),
    "ctown": ("ctown", "--max-starts 6"),
    "ctown-case1": ("ctown-case1", ""),
    "ctown-case2": ("ctown-case2", ""),
    "ctown-case2-drives": ("ctown-case2", DRIVES),
    "net6": ("net6", "--end own"),
}
ZONE_WEEK = date(2022, 9, 5)


@dataclass(frozen=True)
class Scored:
    run: Run
    verdict: dict[str, Any]
    """Empty if the command made no schedule."""


def network_file(data: Path, case: str) -> tuple[Path, list[str]]:
    """With the case's flags."""
    name, flags = NETWORKS[case]
    return data / "networks" / f"{name}.inp", flags.split()


def on_network(data: Path, case: str, *more: str) -> Scored:
    network, flags = network_file(data, case)
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        run = run_mpcd("plan", network, *flags, *more, "--events", events)
        judged = data / "referee.py", network, events, *flags
        return Scored(run, referee(*judged) if run.result else {})


def on_zone(data: Path, command: str, start: date, hours: int, *more: str) -> Scored:
    site, demand = data / "zone/site.toml", data / "zone/demand.csv"
    span = ["--start", f"{start}T00:00", "--hours", str(hours)]
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        given = "--demand", demand, *span, "--grid", "60", *more, "--events", events
        run = run_mpcd(command, site, *given)
        free_end = ["--free-end"] if command == "replay" else []
        judged = data / "zone_referee.py", site, demand, events, *span, *free_end
        return Scored(run, referee(*judged) if run.result else {})
