"""Synthetic loads, and their bills by eeco, which must be installed for those."""

import random
import warnings
from importlib import import_module
from pathlib import Path

import pandas as pd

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
