"""`mpcd bill` against eeco, which must be installed: python benchmarks/bill.py DATA"""

import random
import sys
import tempfile
import warnings
from importlib import import_module, resources
from pathlib import Path

import pandas as pd

from measure import run_mpcd

SPANS = [
    ("2026-01-01", "2026-02-01"),
    ("2026-04-01", "2026-05-01"),
    ("2026-07-01", "2026-08-01"),
    ("2026-10-01", "2026-11-01"),
    ("2026-02-09", "2026-02-16"),
    ("2026-08-15", "2026-08-16"),
    ("2026-04-20", "2026-05-12"),
    ("2026-12-24", "2027-01-06"),
]


def random_load(start: str, end: str, step: str = "15min") -> "pd.Series[float]":
    """Synthetic kW, the same for the same start."""
    times, draw = pd.date_range(start, end, freq=step, inclusive="left"), random.Random(start)
    return pd.Series(
        [round(900 * draw.random(), 3) for _ in times], times.rename("time"), name="kW"
    )


def eeco_cost(sheet: Path, kw: "pd.Series[float]") -> float:
    """For the electric rows. eeco takes any span as one billing period."""
    costs, rows = import_module("eeco.costs"), pd.read_csv(sheet)
    step = kw.index[1] - kw.index[0]
    resolution = f"{step.seconds // 60}m"
    with warnings.catch_warnings(action="ignore"):
        rows = rows[rows["utility"] == "electric"]
        charges = costs.get_charge_dict(kw.index[0], kw.index[-1] + step, rows, resolution)
        used = {"electric": kw.to_numpy()}
        return float(costs.calculate_cost(charges, used, resolution=resolution)[0])


def eeco_by_month(sheet: Path, kw: "pd.Series[float]") -> float:
    return sum(eeco_cost(sheet, month) for _, month in kw.groupby(pd.Grouper(freq="MS")))


def main(data: Path) -> int:
    shipped = Path(str(resources.files("eeco") / "data/tariff.csv"))
    differences = []
    with tempfile.TemporaryDirectory() as folder:
        load = Path(folder) / "load.csv"
        for sheet in (data / "tariffs/pge.csv", shipped):
            for start, end in SPANS:
                (kw := random_load(start, end)).to_csv(load)
                cases = {"": eeco_by_month(sheet, kw)}
                if kw.index[0].month != kw.index[-1].month:
                    cases["--one-period"] = eeco_cost(sheet, kw)
                for flag, theirs in cases.items():
                    run = run_mpcd("bill", sheet, load, *flag.split())
                    if not run.result:
                        sys.exit(run.errors)
                    differences.append(abs(run.result["total"] - round(theirs, 2)))
                    print(
                        f"{sheet.name} {start} to {end} {flag}: mpcd {run.result['total']:.2f},"
                        f" eeco {theirs:.4f}; {run.seconds:.1f} s"
                    )
    print(f"{len(differences)} bills; the greatest difference is {max(differences):.2f}")
    return int(max(differences) > 0.005)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
