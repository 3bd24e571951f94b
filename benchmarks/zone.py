"""Plan and replay the one-tank zone through the installed command, scored by its referee.

    python benchmarks/zone.py DATA

DATA holds zone/site.toml, zone/demand.csv and zone_referee.py.
"""

import argparse
import tempfile
from datetime import date, timedelta
from pathlib import Path

from measure import referee, run_mpcd


def score(data: Path, command: str, start: date, hours: int) -> str:
    site, demand = data / "zone/site.toml", data / "zone/demand.csv"
    span = ["--start", f"{start}T00:00", "--hours", str(hours)]
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        run = run_mpcd(command, site, "--demand", demand, *span, "--grid", "60", "--events", events)
        free_end = ["--free-end"] if command == "replay" else []
        verdict = referee(data / "zone_referee.py", site, demand, events, *span, *free_end)
    return (
        f"| {command} | {start} | {hours} | {verdict['gap_percent']:.3f}%"
        f" | {len(verdict['violations'])} | {run.result['saving_percent']:.1f}%"
        f" | {run.seconds:.1f} s | {run.peak_mb:.0f} MB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weeks", type=int, default=29, help="to plan")
    parser.add_argument("--replay-start", type=date.fromisoformat, default=date(2022, 9, 5))
    parser.add_argument("--replay-hours", type=int, default=720)
    options = parser.parse_args()
    print("| Command | From | Hours | Over the optimum | Violations | Saving | Time | Memory |")
    print("| --- " * 8 + "|")
    for week in range(options.weeks):
        print(
            score(options.data, "plan", date(2022, 5, 2) + timedelta(weeks=week), 168), flush=True
        )
    print(score(options.data, "replay", options.replay_start, options.replay_hours))


if __name__ == "__main__":
    main()
