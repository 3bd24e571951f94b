"""`mpcd bill` against NREL's PySAM, which must be installed: python benchmarks/urdb.py DATA

Each rate in DATA/tariffs/urdb bills a synthetic year. PySAM's reader leaves some charges out; the
table names those, and what is left of the difference without them.
"""

import copy
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from bill import random_load
from measure import run_mpcd


def year_of_load() -> "pd.Series[float]":
    """PySAM's year begins on a Monday, as 2018 did. Some months are low, so that floors bind."""
    kw = random_load("2018-01-01", "2019-01-01")
    by_month = [0.9, 0.02, 0.3, 0.5, 0.7, 1, 1, 0.8, 0.4, 0.2, 0.01, 0.6]
    return (kw * [by_month[month - 1] for month in pd.DatetimeIndex(kw.index).month]).round(3)


def pysam_cost(rate: dict[str, Any], kw: "pd.Series[float]") -> float:
    tools, model = (
        import_module("PySAM.UtilityRateTools"),
        import_module("PySAM.Utilityrate5").new(),
    )
    model.ElectricityRates.assign(tools.URDBv8_to_ElectricityRates(copy.deepcopy(rate)))
    model.ElectricityRates.rate_escalation = [0]
    model.ElectricityRates.ur_yearzero_usage_peaks = [0] * 12
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": [0] * len(kw), "degradation": [0]})
    model.Load.load = kw.tolist()
    model.execute()
    return float(model.Outputs.utility_bill_w_sys[1])


def left_out_by_pysam(rate: dict[str, Any], line: dict[str, Any]) -> bool:
    if line["item"] == "fixed":
        return "fixedchargefirstmeter" not in rate
    return line["item"].startswith("coincident") or (
        line["item"].startswith("minimum") and "mincharge" not in rate
    )


def main(data: Path) -> int:
    kw, worst = year_of_load(), 0.0
    print("| Rate | mpcd | PySAM | Charges that PySAM leaves out | Rest |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        kw.to_csv(load := Path(folder, "load.csv"))
        for path in sorted((data / "tariffs/urdb").glob("*.json")):
            document, run = json.loads(path.read_text()), run_mpcd("bill", path, load)
            if not (ours := run.result):
                print(f"| {path.stem} | {run.errors.strip()} |")
                continue
            rate = document.get("items", [document])[0]
            try:
                theirs = pysam_cost(rate, kw)
            except KeyError as error:
                print(f"| {path.stem} | {ours['total']:,.2f} | lacks {error} | | |")
                continue
            lines = [line for period in ours["periods"] for line in period["lines"]]
            only_ours = [line for line in lines if left_out_by_pysam(rate, line)]
            rest = ours["total"] - sum(line["cost"] for line in only_ours) - theirs
            names = ", ".join(dict.fromkeys(line["item"] for line in only_ours))
            print(f"| {path.stem} | {ours['total']:,.2f} | {theirs:,.2f} | {names} | {rest:z.2f} |")
            worst = max(worst, abs(rest))
    print(f"The largest difference that no charge explains: {worst:.3f}")
    return int(worst > 0.01)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
