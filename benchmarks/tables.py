"""How long a synthetic year of one-minute records for 50 tags takes to read, and in what memory.

Each file, of up to 1 GB, is written to a temporary folder and removed after its turn.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from openpyxl import Workbook

from mpcd.site.load import load_site
from mpcd.studies.history.telemetry import load_telemetry
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.reader import read_table

ZONE = ZoneInfo("Europe/Rome")
TAGS = [f"tag{k:02}" for k in range(50)]
WORKBOOK_DAYS = 30
"""About as many as the limit on a workbook allows."""


def records(days: int) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Times, and values in hundredths."""
    times = pd.date_range("2025-01-01", periods=days * 1440, freq="min", tz=ZONE)
    return times, np.random.default_rng(1).integers(0, 50_000, (len(times), len(TAGS)), np.int32)


def spelt(days: int, european: bool) -> tuple[list[str], np.ndarray]:
    times, hundredths = records(days)
    words = [f"{k / 100}".replace(".", "," if european else ".") for k in range(50_000)]
    if european:
        words[:50] = ["I/O Timeout"] * 50
    form = "%d.%m.%Y %H:%M" if european else "%Y-%m-%d %H:%M:%S"
    return list(times.tz_localize(None).strftime(form)), np.array(words, object)[hundredths]


def wide(path: Path, days: int, european: bool) -> None:
    (times, cells), separator = spelt(days, european), ";" if european else ","
    with path.open("w") as file:
        file.write(separator.join(["time", *TAGS]) + "\n")
        for stamp, row in zip(times, cells, strict=True):
            file.write(separator.join([stamp, *row]) + "\n")


def long(path: Path, days: int, by_tag: bool) -> None:
    times, cells = spelt(days, european=False)
    with path.open("w") as file:
        file.write("time,tag,value,quality\n")
        if by_tag:
            for tag, column in zip(TAGS, cells.T, strict=True):
                file.writelines(f"{t},{tag},{v},192\n" for t, v in zip(times, column, strict=True))
        else:
            for t, row in zip(times, cells, strict=True):
                file.writelines(f"{t},{tag},{v},192\n" for tag, v in zip(TAGS, row, strict=True))


def workbook(path: Path, days: int) -> None:
    (times, hundredths), book = records(days), Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["time", *TAGS])
    for stamp, row in zip(times.tz_localize(None), hundredths / 100, strict=True):
        sheet.append([stamp, *row.tolist()])
    book.save(path)


def as_telemetry(path: Path, days: int) -> None:
    """The tags as ten each of levels, statuses, flows, power and heads, with a site file."""
    (times, hundredths), site = records(days), ["version = 1"]
    site += ['site = { name = "Year", timezone = "Europe/Rome" }', "tariffs.flat.price = 0.1"]
    running = np.arange(len(times))[:, None] // np.arange(60, 70) % 2
    near_one = 1 + hundredths / 1e6
    sizes = np.hstack([running * 0 + 3, running, 100 * running, 30 * running, running * 0 + 50])
    values = np.where(np.arange(50) // 10 == 1, sizes, sizes * near_one).round(2)
    pd.DataFrame(values, times.tz_localize(None), TAGS).to_csv(path, index_label="time")
    for k in range(10):
        pump = f'{{ name = "P{k}", flow = "100 m3/h", power = "30 kW" }}'
        site += [
            f'tanks.T{k} = {{ diameter = "20 m", min_level = "1 m", max_level = "5 m" }}',
            f'stations.S{k} = {{ to = "T{k}", pumps = [{pump}] }}',
            f'telemetry.tanks.T{k} = {{ column = "tag0{k}", unit = "m" }}',
            f'telemetry.pumps.P{k} = "tag1{k}"',
            f'telemetry.flows.P{k} = {{ column = "tag2{k}", unit = "m3/h" }}',
            f'telemetry.power.P{k} = {{ column = "tag3{k}", unit = "kW" }}',
            f'telemetry.delivery.P{k} = {{ column = "tag4{k}", unit = "m" }}',
        ]
    path.with_suffix(".toml").write_text("\n".join(site))


FORMS: dict[str, Callable[[Path, int], None]] = {
    "wide": partial(wide, european=False),
    "wide-commas-and-words": partial(wide, european=True),
    "long-by-time": partial(long, by_tag=False),
    "long-by-tag": partial(long, by_tag=True),
    "wide-as-telemetry": as_telemetry,
    "xlsx": workbook,
}


def measure(path: Path, days: int) -> tuple[float, float, float]:
    """Seconds on the clock and on the processor, and the peak of memory in MB."""
    began, used = time.monotonic(), time.process_time()
    if mapped := path.with_suffix(".toml").exists():
        frame = load_telemetry(load_site(path.with_suffix(".toml")), str(path), Hints()).flow_m3h
    else:
        frame = read_table(path, ZONE, Hints()).values
    seconds = time.monotonic() - began, time.process_time() - used
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    (times, hundredths), values = records(days), frame.to_numpy()
    if mapped:
        right = (values == 0) | np.isclose(values, 100 + hundredths[:, 20:30] / 1e4, atol=0.01)
    else:
        right = np.isclose(values * 100, hundredths) | (np.isnan(values) & (hundredths < 50))
    assert (frame.index == times).all() and right.all(), "misread"
    return *seconds, peak_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--form", action="append", choices=list(FORMS))
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    print("| Form | Days | MB | Seconds | Processor seconds | Peak MB |")
    print("| --- | --- | --- | --- | --- | --- |")
    # A process for each task, so that the peak is the reading's own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for form in options.form or FORMS:
            days = min(options.days, WORKBOOK_DAYS) if form == "xlsx" else options.days
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "records")
                pool.submit(FORMS[form], path, days).result()
                figures = path.stat().st_size / 1e6, *pool.submit(measure, path, days).result()
            print(f"| {form} | {days} | {' | '.join(f'{x:.0f}' for x in figures)} |", flush=True)


if __name__ == "__main__":
    main()
