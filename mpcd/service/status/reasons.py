"""Why a plan has a pump on or off, in plain words.

A solver gives no reasons. Each one here is a fact that is checked against the plan, the prices and
the levels; where none holds, the words claim no more than that the plan has it so.
None says what a pump is doing, so each serves as advice too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta, tzinfo

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd_models.plant import Plant, State, Station
from mpcd_models.profile import DAY_S, HOUR_S, Ints
from mpcd_models.rules.security import SupplyReserve
from mpcd_models.schedule import running

NEAR = 0.05
"""A level is near a margin within this share of its band."""


@dataclass(frozen=True)
class Reasons:
    active_plan: ActivePlan
    now_s: float
    """Seconds since the plan's start."""
    volume_m3: Mapping[str, float]
    """The volume of each tank whose level is known."""
    zone: tzinfo
    currency: str = ""

    @property
    def _plant(self) -> Plant:
        return self.active_plan.problem.plant

    def when(self, second: float) -> str:
        start = self.active_plan.problem.start
        now = (start + timedelta(seconds=self.now_s)).astimezone(self.zone)
        time = (start + timedelta(seconds=second)).astimezone(self.zone)
        return f"{time:%H:%M}" if time.date() == now.date() else f"{time:%a %H:%M}"

    def _per_kwh(self, price: float) -> str:
        return f"{price:.4g} {self.currency}".strip() + " per kWh"

    def wanted(self, link: str) -> bool:
        return self.active_plan.plan.schedule.at(self.now_s)[link] > 0

    def switch_s(self, link: str) -> int | None:
        """When the plan next starts or stops it."""
        on, events = self.wanted(link), self.active_plan.plan.schedule.events()
        switches_s = (t for t, name, setting in events if name == link and bool(setting) != on)
        return next((t for t in switches_s if t > self.now_s), None)

    def why(self, link: str) -> str:
        on = self.wanted(link)
        if link in self._plant.valves:
            return f"The plan has it {'open' if on else 'closed'}."
        i, station = next((i, s) for i, s in enumerate(self._plant.stations) if link in s.pumps)
        if self.active_plan.plan.planner == "level":
            return f"It follows the level of {self._names(station.feeds)}, whatever the price."
        return self._why_on(i, station) if on else self._why_off(i, station, link)

    def _why_on(self, i: int, station: Station) -> str:
        tanks, price = self._names(station.feeds), self._price(i, self.now_s)
        if low := self._near(station.feeds, high=False):
            return f"{_are(low)} near or under the low margin."
        if low := self._near_reserve(station.feeds):
            return f"{_are(low)} near or under the reserve for security of supply."
        changes = self._price_changes(i)
        cheaper = next(((t, p) for t, p in changes if p < price), None)
        if changes and not cheaper:
            return f"The price is the coming day's lowest, {self._per_kwh(price)}."
        if cheaper and self._needed_before(i, station, cheaper[0]):
            lack = f"Without pumping, {tanks} would fall to the low margin"
            return f"{lack} before the price drops at {self.when(cheaper[0])}."
        if changes and changes[0][1] > price:
            when, higher = self.when(changes[0][0]), self._per_kwh(changes[0][1])
            return f"The price rises from {price:.4g} to {higher} at {when}."
        return f"The plan runs it to supply {tanks}."

    def _why_off(self, i: int, station: Station, pump: str) -> str:
        full = self._near(station.feeds, high=True)
        if full and len(full) == len(self._tanks(station.feeds)):
            return f"{_are(full)} near or over the high margin."
        if low := self._near(station.draws_from, high=False):
            return f"It draws from {', '.join(low)}, near or under the low margin."
        on = running(settings := self.active_plan.plan.schedule.at(self.now_s))
        ends = station.draws_from, station.feeds
        alike = (s for s in self._plant.stations if (s.draws_from, s.feeds) == ends)
        others = [other for s in alike for other in s.pumps if other in on]
        ours, theirs = (_kwh_per_m3(station.state_of(own, settings)) for own in ({pump}, on))
        if round(theirs, 3) < round(ours, 3):
            names = ", ".join(sorted(station.state_of(on).pumps))
            return f"The plan prefers {names}: {theirs:.3f} kWh per m³, against {ours:.3f}."
        price, start_s = self._price(i, self.now_s), self.switch_s(pump)
        if start_s is not None and (then := self._price(i, start_s)) < price:
            lower = self._per_kwh(then)
            return f"The price will be lower at its start: {lower}, against {price:.4g}."
        tanks = self._names(station.feeds)
        if others:
            return f"The plan supplies {tanks} with {', '.join(others)}."
        ahead = self._between(start_s or self.active_plan.problem.duration_s)
        rows = self._tanks(station.feeds)
        planned_m3 = self.active_plan.outcome.trajectory.volume_at(ahead)[:, rows]
        if rows and (planned_m3 > self._plant.min_m3[rows]).all():
            return f"Not needed now: the plan keeps {tanks} above the minimum without it."
        return "The plan has it off."

    def _tanks(self, zone: str | None) -> list[int]:
        names = [name for z in self._plant.zones if z.name == zone for name in z.tanks]
        return [self._plant.tank_names.index(name) for name in names]

    def _names(self, zone: str) -> str:
        return ", ".join(self._plant.tank_names[k] for k in self._tanks(zone)) or "the network"

    def _near(self, zone: str | None, high: bool) -> list[str]:
        near = []
        for k in self._tanks(zone):
            tank = self._plant.tanks[k]
            volume_m3 = self.volume_m3.get(tank.name, np.nan)
            room_m3 = tank.max_m3 - volume_m3 if high else volume_m3 - tank.min_m3
            if room_m3 <= self.active_plan.problem.margin_m3[k] + NEAR * tank.band_m3:
                near.append(tank.name)
        return near

    def _near_reserve(self, zone: str) -> list[str]:
        problem, near = self.active_plan.problem, []
        for reserve in problem.rules_of(SupplyReserve):
            for k, tank in ((k, self._plant.tanks[k]) for k in self._tanks(zone)):
                kept_m3 = np.interp(self.now_s, problem.edges_s, reserve.volume_m3(problem)[:, k])
                if self.volume_m3.get(tank.name, np.nan) <= kept_m3 + NEAR * tank.band_m3:
                    near.append(tank.name)
        return near

    def _price(self, i: int, second: float) -> float:
        return float(self.active_plan.problem.prices.at(second)[i])

    def _price_changes(self, i: int) -> list[tuple[int, float]]:
        """The other prices of the next 24 h, and when they come."""
        edges_s = self.active_plan.problem.prices.edges_s[:-1].tolist()
        ahead = ((t, self._price(i, t)) for t in edges_s if 0 < t - self.now_s < DAY_S)
        return [(t, price) for t, price in ahead if price != self._price(i, self.now_s)]

    def _between(self, until_s: int) -> Ints:
        edges_s = self.active_plan.outcome.trajectory.edges_s
        return np.asarray(np.clip(edges_s, int(self.now_s), until_s))

    def _needed_before(self, i: int, station: Station, until_s: int) -> bool:
        """Whether the zone would fall to its margin by then if the station delivered nothing."""
        run, rows = self.active_plan.outcome.trajectory, self._tanks(station.feeds)
        seconds = self._between(until_s)
        pumped_m3 = np.r_[0, np.cumsum(run.flow_m3h[:, i] * np.diff(seconds) / HOUR_S)]
        left_m3 = run.volume_at(seconds)[:, rows].sum(axis=1) - pumped_m3
        floor_m3 = (self._plant.min_m3 + self.active_plan.problem.margin_m3)[rows].sum()
        return bool(rows and left_m3.min() < floor_m3)


def _kwh_per_m3(state: State) -> float:
    """NaN where the station's table does not tell."""
    return state.power_kw / state.flow_m3h if state.flow_m3h else np.nan


def _are(tanks: list[str]) -> str:
    return f"Tank {tanks[0]} is" if len(tanks) == 1 else f"Tanks {', '.join(tanks)} are"
