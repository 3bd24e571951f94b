"""Plan and replay the one-tank zone through the installed command, scored by its referee.

    python benchmarks/zone.py DATA

DATA holds zone/site.toml, zone/demand.csv and zone_referee.py. The last row is for a tight tank: a
lower top, and a dearer peak.
"""

import argparse
import tempfile
from datetime import date, timedelta
from pathlib import Path

from cases import ZONE_WEEK, on_zone


def score(data: Path, command: str, start: date, hours: int, site: Path | None = None) -> str:
    scored = on_zone(data, command, start, hours, site=site)
    run, verdict = scored.run, scored.verdict
    over = f"{verdict['gap_percent']:.3f}%" if "gap_percent" in verdict else "no referee"
    both = run.result, run.result["baseline"]
    starts = ", ".join(str(sum(one["starts"].values())) for one in both)
    reserves = ", ".join(f"{one['lowest_reserve_percent']:.0f}%" for one in both)
    return (
        f"| {command} | {start} | {hours} | {over}"
        f" | {len({*verdict['violations'], *run.result['violations']})}"
        f" | {run.result['saving_percent']:.1f}% | {starts} | {reserves}"
        f" | {run.seconds:.1f} s | {run.peak_mb:.0f} MB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weeks", type=int, default=29, help="to plan")
    parser.add_argument("--replay-start", type=date.fromisoformat, default=ZONE_WEEK)
    parser.add_argument("--replay-hours", type=int, default=720)
    options = parser.parse_args()
    print(
        "| Command | From | Hours | Over the optimum | Violations | Saving"
        " | Starts, and level control's | Lowest reserve, and its | Time | Memory |"
    )
    print("| --- " * 10 + "|")
    for week in range(options.weeks):
        print(
            score(options.data, "plan", date(2022, 5, 2) + timedelta(weeks=week), 168), flush=True
        )
    print(score(options.data, "replay", options.replay_start, options.replay_hours), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        text, tight = (options.data / "zone/site.toml").read_text(), Path(folder, "tight.toml")
        tight.write_text(text.replace("6000 m3", "4500 m3").replace("0.1339", "0.21"))
        print(score(options.data, "replay", date(2022, 10, 10), 336, tight))


if __name__ == "__main__":
    main()
