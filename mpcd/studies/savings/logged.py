"""The journal's readings of one period, as arrays in seconds from its start."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from mpcd.site.site import Site
from mpcd_adapters.journal import recorded_values
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile
from mpcd_models.schedule import Schedule

BRIDGED_S, BRIDGED_LEVEL_S = HOUR_S, 3 * HOUR_S
"""Across a longer gap in the statuses, or in a level, the period is cut."""
FIRST_WEEKS = timedelta(weeks=3)
"""Later months are compared with so much of the journal's beginning."""


class Samples(NamedTuple):
    seconds: Floats
    values: Floats


@dataclass(frozen=True)
class Logged:
    site: Site
    start: datetime
    end: datetime

    def samples(self, kind: str, name: str, field: str) -> Samples:
        reach = timedelta(seconds=self.site.control.sample)
        span = self.start - reach, self.end + reach
        pages = recorded_values(self.site.journal_path, kind, name, field, span)
        ms, values = np.array(list(chain(*pages)), float).reshape(-1, 2).T
        known = np.isfinite(values)
        return Samples(ms[known] / 1000 - self.start.timestamp(), values[known])

    @property
    def duration_s(self) -> int:
        return int((self.end - self.start).total_seconds())

    @cached_property
    def _levels(self) -> list[Samples]:
        """The volumes that whole tanks would hold. While a cell is out, only the fill tells
        that."""
        levels, cells = [], self.site.override_rules(self.start, self.duration_s).area_shares()
        for tank in self.site.plant.tanks:
            key = "fill" if cells else "volume_m3"
            both = np.hstack([self.samples(kind, tank.name, key) for kind in ("tank", "estimate")])
            both[1] = tank.min_m3 + both[1] * tank.band_m3 if cells else both[1]
            levels.append(Samples(*both[:, both[0].argsort()]))
        return levels

    def volume_m3(self, seconds: Ints | Floats) -> Floats:
        return np.column_stack([np.interp(seconds, *level) for level in self._levels])

    @cached_property
    def _statuses(self) -> dict[str, Samples]:
        plant = self.site.plant
        kinds = {link: "valve" if link in plant.valves else "pump" for link in plant.links}
        return {link: self.samples(kind, link, "setting") for link, kind in kinds.items()}

    @cached_property
    def settings(self) -> Profile:
        """A switch came when it was written, or else halfway between two readings."""
        switches: dict[int, dict[str, float]] = {}
        for link, (seconds, settings) in self._statuses.items():
            settings, writes = settings.round(2), self.samples("write", link, "setting")
            switches.setdefault(0, {})[link] = float(settings[0]) if len(settings) else 0.0
            for i in np.flatnonzero(np.diff(settings)) + 1:
                lag_s = seconds[i] - writes.seconds
                due = (lag_s >= 0) & (lag_s <= self.site.control.answer_within)
                on, was_on = settings[i] > 0, settings[i - 1] > 0
                due &= ((writes.values > 0) == on) & (on != was_on)
                second = writes.seconds[due][0] if due.any() else seconds[i - 1 : i + 1].mean()
                switches.setdefault(max(round(second), 0), {})[link] = float(settings[i])
        return Schedule.from_switches(self.site.plant.links, switches, self.duration_s).settings

    def covered(self, edges_s: Ints) -> Bools:
        """By interval: whether every status and level is known throughout, but for short gaps."""
        known, slack_s = np.ones(len(edges_s) - 1, bool), 2 * self.site.control.sample
        series = [(each, BRIDGED_S) for each in self._statuses.values()]
        for (seconds, _), longest_s in series + [(each, BRIDGED_LEVEL_S) for each in self._levels]:
            padded_s = np.r_[-np.inf, seconds, np.inf]
            for i in np.flatnonzero(np.diff(padded_s) > longest_s):
                from_s, until_s = padded_s[i] + slack_s, padded_s[i + 1] - slack_s
                known &= (edges_s[1:] <= from_s) | (edges_s[:-1] >= until_s)
        return known

    def steady(self, samples: Samples, pumps: tuple[str, ...]) -> Samples:
        """The samples at which none of these pumps has just switched, or is about to."""
        columns = [self.site.plant.links.index(pump) for pump in pumps]
        switches_s = Profile(
            self.settings.edges_s, 1.0 * (self.settings.values[:, columns] > 0)
        ).changes_s
        lag_s = self.site.control.answer_within
        before, after = (
            np.searchsorted(switches_s, samples.seconds + s) for s in (-lag_s, lag_s / 2)
        )
        return Samples(*np.array(samples)[:, before == after])

    def flow_m3h(self, station: str) -> Samples:
        """As metered, while the meter was believed."""
        believed = self.samples("station", station, "flow_m3h")
        metered = self.samples("station", station, "metered_m3h")
        if len(metered.seconds):
            same = believed.values == np.interp(believed.seconds, *metered)
            return Samples(believed.seconds[same], believed.values[same])
        # Older journals have the first field alone.
        tags = self.site.file.opcua
        return believed if tags and station in tags.flows else metered

    def power_kw(self, station: str) -> Samples:
        return self.samples("station_power", station, "power_kw")
