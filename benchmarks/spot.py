"""A month of closed loop under day-ahead prices, beside perfect foresight.

    python benchmarks/spot.py DATA             the replay
    python benchmarks/spot.py DATA --forecast  the price forecast's error, in the other months

DATA holds zone/site.toml, zone/demand.csv and prices/elix-2012.csv. The demand is from 2022, so the
prices are moved on by whole weeks, which keeps their weekdays and, within days, their season.
"""

import argparse
import resource
import tempfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import tomlkit

from measure import run_mpcd
from mpcd_adapters.feeds import read_series
from mpcd_adapters.tables.hints import Hints
from mpcd_models.calendar import Calendar
from mpcd_models.price_forecast import HISTORY_S, forecast
from mpcd_models.profile import DAY_S, HOUR_S

PRICES = "prices/elix-2012.csv"
MOVED = timedelta(weeks=522)


def replay(data: Path, start: date, hours: int) -> None:
    prices = pd.read_csv(data / PRICES, sep=";", index_col=0)
    prices.index = pd.to_datetime(prices.index, dayfirst=True) + MOVED
    site = tomlkit.parse((data / "zone/site.toml").read_text()).unwrap()
    spot = {"file": "prices.csv", "per": "MWh", "published_at": "12:00"}
    site["tariffs"] = {name: {"price": 0.045, "spot": spot} for name in site["tariffs"]}
    with tempfile.TemporaryDirectory() as name:
        prices.to_csv(Path(name, "prices.csv"), index_label="time")
        Path(name, "site.toml").write_text(tomlkit.dumps(site))
        # With time to spare, so that a busy machine gets the same plans.
        span = ["--start", f"{start}T00:00", "--hours", str(hours), "--time-limit", "20"]
        run = run_mpcd(
            "replay", Path(name, "site.toml"), "--demand", data / "zone/demand.csv", *span
        )
    if not (result := run.result):
        raise SystemExit(run.errors)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"Simulated: {hours} h from {start}, at the prices from {start - MOVED}.")
    print("| Operation | Cost | At equal levels | Violations |\n" + "| --- " * 4 + "|")
    for key in ("mpcd", "baseline", "perfect_foresight"):
        one = result if key == "mpcd" else result[key]
        level = one["cost"] + one["refill_cost"]
        print(f"| {key} | {one['cost']:.2f} | {level:.2f} | {len(one['violations'])} |")
    print(f"Over perfect foresight: {-result['perfect_foresight']['saving_percent']:.2f}%")
    print(f"Failed cycles: {result['failed_cycles']} of {result['cycles']}")
    print(f"{run.seconds:.0f} s, {used.ru_utime + used.ru_stime:.0f} processor seconds")


def forecast_errors(data: Path, start: date, hours: int) -> dict[str, float]:
    """Mean absolute error per MWh over the first two days that are not yet published."""
    calendar = Calendar(ZoneInfo("Europe/Rome"))
    truth = read_series(data / PRICES, calendar.zone, Hints(), None)
    replayed_s = datetime.combine(start - MOVED, datetime.min.time(), UTC).timestamp()
    errors: dict[str, list[float]] = {"forecast": [], "the day before": [], "the week before": []}
    for end_s in range(truth.from_s[0] + HISTORY_S, truth.until_s[-1] - 2 * DAY_S, DAY_S):
        if replayed_s - 3 * DAY_S < end_s < replayed_s + hours * HOUR_S + DAY_S:
            continue
        ahead_s = np.arange(0, 2 * DAY_S, HOUR_S)
        made = (
            forecast(truth.between(end_s - HISTORY_S, end_s), calendar, end_s + ahead_s),
            truth.at(end_s - DAY_S + ahead_s % DAY_S),
            truth.at(end_s - 7 * DAY_S + ahead_s),
        )
        for found, values in zip(errors.values(), made, strict=True):
            found.append(float(np.abs(values - truth.at(end_s + ahead_s)).mean()))
    return {method: round(float(np.mean(found)), 2) for method, found in errors.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--start", type=date.fromisoformat, default=date(2022, 9, 5))
    parser.add_argument("--hours", type=int, default=720)
    parser.add_argument("--forecast", action="store_true")
    options = parser.parse_args()
    if options.forecast:
        print(forecast_errors(options.data, options.start, options.hours))
    else:
        replay(options.data, options.start, options.hours)


if __name__ == "__main__":
    main()
