"""A month of closed loop on the zone under peak charges: python benchmarks/peaks.py DATA [MONTH]

Both stations are on one meter. The blind controller plans without the sheet's demand rows, and
is then billed with them. Each operation is compared with the exact optimum that ends where it does.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from measure import run_mpcd
from peak_optimum import Month

ZONE = "Europe/Rome"
ROUNDING_M3 = 0.05


def site_under(data: Path, folder: Path, name: str, sheet: str) -> Path:
    (folder / f"{name}.csv").write_text(sheet)
    plant = (data / "zone/site.toml").read_text().partition("[tariffs.")[0]
    meter = f'[meters.main]\nstations = ["east", "west"]\n[tariffs.pge]\nfile = "{name}.csv"\n'
    (path := folder / f"{name}.toml").write_text(
        plant.replace('tariff = "time_of_use"', "") + meter
    )
    return path


def line(who: str, result: dict[str, Any], month: Month) -> None:
    end_m3 = result["tanks"]["tower"]["end_m3"]
    best, best_kw = month.optimum(end_m3 - ROUNDING_M3)
    peaks = {c["item"]: round(c["quantity"]) for c in result["bill"] if c["kind"] == "peak"}
    print(
        f"{who}: {result['cost']:,.0f} with {peaks} kW, ending at {end_m3:,.0f} m3,"
        f" {len(result['violations'])} violations. {result['cost'] / best - 1:+.2%} on {best:,.0f}"
        f" with { {name: round(kw) for name, kw in best_kw.items()} } kW",
        flush=True,
    )


def main(data: Path, name: str = "2022-09") -> int:
    first = pd.Timestamp(name, tz=ZONE)
    hours = pd.date_range(first, first + pd.DateOffset(months=1), freq="h", inclusive="left")
    demand, sheet = data / "zone/demand.csv", data / "tariffs/pge.csv"
    month = Month(data / "zone/site.toml", demand, sheet, hours)
    span = ("--demand", demand, f"--start={name}-01", f"--hours={len(hours)}", "--grid=60")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        site = site_under(data, folder, "whole", sheet.read_text())
        loop = run_mpcd("replay", site, *span)
        line(f"mpcd, in {loop.seconds / 60:.0f} min", loop.result, month)
        line("mpcd with perfect foresight", loop.result["perfect_foresight"], month)
        line("Level control", loop.result["baseline"], month)

        rows = (row for row in sheet.read_text().splitlines() if ",demand," not in row)
        steps, load = folder / "steps.csv", folder / "load.csv"
        blind = run_mpcd(
            "replay", site_under(data, folder, "blind", "\n".join(rows)), *span, "--csv", steps
        )
        pd.read_csv(steps, index_col="time")["mpcd energy [kWh]"].rename("kW").to_csv(load)
        billed = run_mpcd("bill", sheet, load, "--timezone", ZONE).result
        bill = {"cost": billed["total"], "bill": billed["periods"][0]["lines"]}
        line("Blind to peaks", blind.result | bill, month)
    return loop.status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), *sys.argv[2:]))
