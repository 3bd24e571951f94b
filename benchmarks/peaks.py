"""A month of closed loop on the zone under peak charges: python benchmarks/peaks.py DATA [MONTH]

Both stations are on one meter. The blind controller plans without the sheet's demand rows, and
is then billed with them.
"""

import calendar
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from measure import run_mpcd

ZONE = "Europe/Rome"


def site_under(data: Path, folder: Path, name: str, sheet: str) -> Path:
    (folder / f"{name}.csv").write_text(sheet)
    plant = (data / "zone/site.toml").read_text().partition("[tariffs.")[0]
    meter = f'[meters.main]\nstations = ["east", "west"]\n[tariffs.pge]\nfile = "{name}.csv"\n'
    (path := folder / f"{name}.toml").write_text(
        plant.replace('tariff = "time_of_use"', "") + meter
    )
    return path


def line(who: str, result: dict[str, Any], best: float) -> None:
    total = result["cost"] + result["refill_cost"]
    peaks = {c["item"]: round(c["quantity"]) for c in result["bill"] if c["kind"] == "peak"}
    print(
        f"{who}: {total:,.0f}, {total / best - 1:+.2%}; kW {peaks}; {result['violations']}",
        flush=True,
    )


def main(data: Path, month: str = "2022-09") -> int:
    first = pd.Timestamp(month, tz=ZONE)
    days = calendar.monthrange(first.year, first.month)[1]
    hours = (first + pd.DateOffset(days=days) - first) // pd.Timedelta(hours=1)
    span = (
        "--demand",
        data / "zone/demand.csv",
        f"--start={month}-01",
        f"--hours={hours}",
        "--grid=60",
    )
    sheet = (data / "tariffs/pge.csv").read_text()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = site_under(data, folder, "whole", sheet)
        foresight = run_mpcd("plan", site, *span, "--time-limit=120").result
        best = foresight["cost"] + foresight["refill_cost"]
        line(f"Perfect foresight, gap {foresight['gap']:.2%}", foresight, best)
        line("Level control", foresight["baseline"], best)
        loop = run_mpcd("replay", site, *span)
        line(f"mpcd, in {loop.seconds / 60:.0f} min", loop.result, best)

        rows = (row for row in sheet.splitlines() if ",demand," not in row)
        steps, load = folder / "steps.csv", folder / "load.csv"
        blind = run_mpcd(
            "replay", site_under(data, folder, "blind", "\n".join(rows)), *span, "--csv", steps
        )
        pd.read_csv(steps, index_col="time")["mpcd energy [kWh]"].rename("kW").to_csv(load)
        billed = run_mpcd("bill", folder / "whole.csv", load, "--timezone", ZONE).result
        line(
            "Blind to peaks",
            blind.result | {"cost": billed["total"], "bill": billed["periods"][0]["lines"]},
            best,
        )
    return loop.status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), *sys.argv[2:]))
