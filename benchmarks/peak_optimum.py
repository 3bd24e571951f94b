"""The least bill for the zone under a sheet with peak charges, with whole-hour switching.

It shares no code with mpcd. For given ceilings on the peaks, dynamic programming over the volume
pumped gives the least energy cost; branch and bound finds the best ceilings.
"""

import heapq
import itertools
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rungs = tuple[int, ...]


def _number(quantity: str) -> float:
    return float(quantity.split()[0])


class Month:
    def __init__(self, site_file: Path, demand_file: Path, sheet: Path, hours: pd.DatetimeIndex):
        site = tomllib.loads(site_file.read_text())
        ((name, tank),) = site["tanks"].items()
        tables = [
            [(0.0, 0.0), *((_number(s["flow"]), _number(s["power"])) for s in station["states"])]
            for station in site["stations"].values()
        ]
        flow_m3h, self.kw = np.array(list(itertools.product(*tables))).sum(axis=1).T
        self.cell_m3 = int(np.gcd.reduce(flow_m3h.astype(int)))
        self.cells = (flow_m3h / self.cell_m3).astype(int)
        demand = pd.read_csv(demand_file)
        demand = demand.set_index(pd.to_datetime(demand["time"], utc=True))[name].loc[hours]
        self.drawn_m3 = demand.to_numpy().cumsum() - _number(tank["initial_volume"])
        self.low_m3, self.high_m3 = _number(tank["min_volume"]), _number(tank["max_volume"])
        self._read(pd.read_csv(sheet), hours)

    def _read(self, sheet: pd.DataFrame, hours: pd.DatetimeIndex) -> None:
        quarters = hours.hour.to_numpy()[:, None] + np.arange(4) / 4
        self.fixed = sheet.loc[sheet["type"] == "customer", "charge"].sum()
        self.price = np.zeros(len(hours))
        self.peak_price: dict[str, float] = {}
        self.counts: dict[str, NDArray[np.bool_]] = {}
        rows: list[Any] = list(sheet[sheet["type"] != "customer"].itertuples())
        for row in rows:
            days = (row.month_start <= hours.month) & (hours.month <= row.month_end)
            days &= (row.weekday_start <= hours.weekday) & (hours.weekday <= row.weekday_end)
            inside = days[:, None] & (row.hour_start <= quarters) & (quarters < row.hour_end)
            if row.type == "energy":
                self.price += row.charge * inside.mean(axis=1)
            elif inside.any():
                self.peak_price[row.name] = row.charge
                self.counts[row.name] = self.counts.get(row.name, False) | inside.any(axis=1)

    def energy_cost(self, ceilings_kw: Floats, end_m3: float) -> float:
        counts = np.array(list(self.counts.values()))
        most_kw = np.where(counts, ceilings_kw[:, None], np.inf).min(axis=0)
        least_m3: Floats = self.drawn_m3 + np.r_[np.full(len(self.price) - 1, self.low_m3), end_m3]
        first, cost = 0, np.zeros(1)
        for t, price in enumerate(self.price):
            after = np.full(len(cost) + self.cells.max(), np.inf)
            for s in np.flatnonzero(self.kw <= most_kw[t]):
                reached = after[self.cells[s] : self.cells[s] + len(cost)]
                np.minimum(reached, cost + price * self.kw[s], out=reached)
            low = max(int(np.ceil(least_m3[t] / self.cell_m3 - 1e-9)), first)
            high = int((self.drawn_m3[t] + self.high_m3) // self.cell_m3)
            first, cost = low, after[low - first : high - first + 1]
            if not np.isfinite(cost).any():
                return np.inf
        return float(cost.min())

    def optimum(self, end_m3: float) -> tuple[float, dict[str, float]]:
        """The bill and its peaks, for a tank that ends no lower than `end_m3`."""
        ladder_kw, prices = np.unique(self.kw), np.array(list(self.peak_price.values()))
        energy = cache(lambda rungs: self.energy_cost(ladder_kw[list(rungs)], end_m3))

        def box(low: Rungs, high: Rungs) -> tuple[float, Rungs, Rungs]:
            return self.fixed + prices @ ladder_kw[list(low)] + energy(high), low, high

        boxes = [box((0,) * len(prices), (len(ladder_kw) - 1,) * len(prices))]
        while True:
            bound, low, high = heapq.heappop(boxes)
            if low == high:
                return bound, dict(zip(self.peak_price, ladder_kw[list(low)], strict=True))
            i = int((prices * (ladder_kw[list(high)] - ladder_kw[list(low)])).argmax())
            middle = (low[i] + high[i]) // 2
            heapq.heappush(boxes, box(low, (*high[:i], middle, *high[i + 1 :])))
            heapq.heappush(boxes, box((*low[:i], middle + 1, *low[i + 1 :]), high))
