"""The offline cases, planned through the installed command and scored by their referees.

DATA holds networks/ and zone/, and may hold referee.py and zone_referee.py.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from measure import MeasuredRun, money, run_mpcd, verdict_on

ANYTOWN = "--grid 60 --never-full --min-pressure 55=42 --min-pressure 90=51 --min-pressure 170=30"
BONVIN, DAYS = "--max-starts 6 --never-full", range(1, 6)
NETWORKS = {
    **{f"anytown-{n}": ("anytown", f"--max-starts {n} {ANYTOWN}") for n in (1, 2, 3)},
    "vanzyl": ("vanzyl", "--max-starts 3 --min-pressure 14"),
    "net3": ("net3", "--max-starts 3 --min-pressure 14"),
    "richmond": ("richmond", "--max-starts 4"),
    "ctown": ("ctown", "--max-starts 6"),
    **{f"fsd-{n}": (f"bonvin/fsd-{n}", f"{BONVIN} --grid 60") for n in DAYS},
    **{f"poormond-{n}": (f"bonvin/poormond-{n}", BONVIN) for n in DAYS},
}
"""By case: its file in DATA/networks, and its flags."""


@dataclass(frozen=True)
class Scored:
    run: MeasuredRun
    verdict: dict[str, Any]
    """Empty if the command made no schedule."""

    @property
    def cost_per_day(self) -> float:
        from_total = self.verdict.get("cost", 0) * 24 / self.run.result["hours"]
        return float(self.verdict.get("cost_per_day", from_total))

    def __str__(self) -> str:
        """The cost per day, with a star if a limit is broken, or a dash if the case is declined."""
        if not self.verdict:
            return "-" if self.run.status == 2 else "failed"
        return money(self.cost_per_day) + "\\*" * bool(self.verdict["violations"])


def planned(data: Path, case: str, *more: str) -> Scored:
    """Plan one of `NETWORKS`, or a week of the "zone"."""
    if case == "zone":
        return on_zone(data, "plan", 168, *more)
    name, listed = NETWORKS[case]
    network, flags = data / "networks" / f"{name}.inp", listed.split()
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        run = run_mpcd("plan", network, *flags, *more, "--events", events)
        return Scored(run, verdict_on(run.result, data / "referee.py", network, events, *flags))


def on_zone(data: Path, command: str, hours: int, *more: str) -> Scored:
    """Plan or replay the one-tank zone, with switches on the hour."""
    site, demand = data / "zone/site.toml", data / "zone/demand.csv"
    span = ["--start", "2022-09-05T00:00", "--hours", str(hours)]
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        run = run_mpcd(
            command, site, "--demand", demand, *span, "--grid=60", *more, "--events", events
        )
        span += ["--free-end"] if command == "replay" else []
        script = data / "zone_referee.py"
        return Scored(run, verdict_on(run.result, script, site, demand, events, *span))
