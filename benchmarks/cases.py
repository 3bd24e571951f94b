"""The benchmark cases, run through the installed command and scored by their referees.

DATA holds networks/ and zone/, and may hold referee.py and zone_referee.py.
"""

import tempfile
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from measure import MPCD, MeasuredRun, Program, run_mpcd, verdict_on

ANYTOWN = "--grid 60 --never-full --min-pressure 55=42 --min-pressure 90=51 --min-pressure 170=30"
DRIVES = "--variable-speed PU1 --variable-speed PU2 --variable-speed PU3"
BONVIN, DAYS = "--max-starts 6 --never-full", range(1, 6)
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
    **{f"fsd-{n}": (f"bonvin/fsd-{n}", f"{BONVIN} --grid 60") for n in DAYS},
    **{f"poormond-{n}": (f"bonvin/poormond-{n}", BONVIN) for n in DAYS},
    **{f"poormond-{n}-hourly": (f"bonvin/poormond-{n}", f"{BONVIN} --grid 60") for n in DAYS},
}
ZONE_WEEK = date(2022, 9, 5)


@dataclass(frozen=True)
class Scored:
    run: MeasuredRun
    verdict: dict[str, Any]
    """Empty if the command made no schedule."""

    @property
    def valid(self) -> bool:
        return bool(self.verdict) and not self.verdict["violations"]

    @property
    def cost_per_day(self) -> float:
        from_total = self.verdict.get("cost", 0) * 24 / self.run.result["hours"]
        return float(self.verdict.get("cost_per_day", from_total))


def planned(data: Path, case: str, *more: str, program: Program = MPCD) -> Scored:
    """One of `NETWORKS`, or a week of the "zone"."""
    if case == "zone":
        return on_zone(data, "plan", ZONE_WEEK, 168, *more, program=program)
    name, listed = NETWORKS[case]
    network, flags = data / "networks" / f"{name}.inp", listed.split()
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        run = run_mpcd("plan", network, *flags, *more, "--events", events, program=program)
        return Scored(run, verdict_on(run.result, data / "referee.py", network, events, *flags))


def on_zone(
    data: Path,
    command: str,
    start: date,
    hours: int,
    *more: str,
    program: Program = MPCD,
    site: Path | None = None,
) -> Scored:
    site, demand = site or data / "zone/site.toml", data / "zone/demand.csv"
    span = ["--start", f"{start}T00:00", "--hours", str(hours)]
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        flags = *span, "--grid", "60", *more, "--events", str(events)
        run = run_mpcd(command, site, "--demand", demand, *flags, program=program)
        span += ["--free-end"] if command == "replay" else []
        script = data / "zone_referee.py"
        return Scored(run, verdict_on(run.result, script, site, demand, events, *span))
