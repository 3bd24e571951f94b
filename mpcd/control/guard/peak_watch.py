"""Caps that keep a meter from setting a peak which the plan did not choose."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from statistics import median

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.control.metering.meters import Draw
from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.power_cap import PowerCap

TOLERANCE = 0.015
"""The share by which a peak may be exceeded. Less is noise, and not worth a stop and a start."""
WHILE_RAISING = 0.05
"""The leeway, as a share of the pumps' power, where the plan pays for a higher peak. Such a plan
needs the water, so to shed a pump for a brief rise in load would force a higher peak later."""
RECENT_S = 180
"""What the meter has drawn beside the pumps for so long is expected to go on."""


class PeakWatch:
    """A cap only tightens within an interval, so that a pump which is shed stays off."""

    def __init__(self, sample_s: float) -> None:
        self._sample_s, self._origin_s = sample_s, 0.0
        self._grid_s, self._lag_s = 1, 0
        self._seen: dict[str, deque[tuple[float, Draw]]] = defaultdict(deque)
        self._chosen: list[tuple[Meter, Counted, float]] = []
        """Each peak charge, with the kW that the plan allows it."""
        self._caps_kw: dict[tuple[int, int], float] = {}
        """The tightest cap so far, by the charge's place in `_chosen` and the interval's end."""

    def follow(self, active_plan: ActivePlan) -> None:
        run, self._origin_s = active_plan.outcome.trajectory, active_plan.origin_s
        self._chosen, self._caps_kw = [], {}
        self._grid_s, self._lag_s = active_plan.problem.rules.grid_s, active_plan.problem.grid_lag_s
        for meter in active_plan.problem.meters:
            station_kw = Profile(run.edges_s, run.power_kw)
            import_kw, pumps_kw = meter.import_kw(station_kw), meter.total_kw(station_kw)
            for peak in (peak for peak in meter.peaks if peak.price > 0):
                kw = max(peak.free_kw, peak.counted.peak_kw(import_kw))
                leeway_kw = WHILE_RAISING * pumps_kw.values.max() * (kw > peak.free_kw)
                self._chosen.append((meter, peak.counted, kw + max(TOLERANCE * kw, leeway_kw)))

    def see(self, now_s: float, draws: Mapping[str, Draw]) -> None:
        for name, draw in draws.items():
            (seen := self._seen[name]).append((now_s, draw))
            while seen[0][0] < now_s - HOUR_S - self._sample_s:
                seen.popleft()

    def paid_caps(self, now_s: float) -> Iterator[PowerCap]:
        """What the pumps may draw steadily within each peak that is paid or planned."""
        second = now_s - self._origin_s
        for meter, counted, most_kw in self._chosen:
            if ((counted.from_s <= second) & (second < counted.until_s)).any():
                kw = most_kw - median(self._rest_kw(meter.name, now_s) or [0.0])
                yield PowerCap(f"meter {meter.name}", meter.stations, 0, 1, kw)

    def caps(self, now_s: float) -> Iterator[PowerCap]:
        """What the pumps of each live meter may draw for the rest of the present interval."""
        second = now_s - self._origin_s
        # A saving is no reason to break the site's grid.
        may_switch = (second + self._lag_s) % self._grid_s < self._sample_s
        for n, (meter, counted, most_kw) in enumerate(self._chosen):
            i = int(np.searchsorted(counted.until_s, second, side="right"))
            if i == len(counted.until_s) or second < counted.from_s[i]:
                continue
            # The plan has only the rest of the interval in which it began.
            length_s, until_s = int((counted.until_s - counted.from_s).max()), counted.until_s[i]
            key, left_s = (n, int(until_s)), until_s - second
            if may_switch and left_s >= 1.5 * self._sample_s:
                kw = self._room_kw(meter.name, now_s, length_s - left_s, left_s, most_kw)
                self._caps_kw[key] = min(kw, self._caps_kw.get(key, math.inf))
            if math.isfinite(cap_kw := self._caps_kw.get(key, math.inf)):
                yield PowerCap(f"meter {meter.name}", meter.stations, 0, 1, cap_kw)

    def _rest_kw(self, name: str, now_s: float) -> list[float]:
        return [d.net_kw - d.modelled_kw for s, d in self._seen[name] if s >= now_s - RECENT_S]

    def _room_kw(
        self, name: str, now_s: float, gone_s: float, left_s: float, most_kw: float
    ) -> float:
        seen, rest_kw = self._seen[name], self._rest_kw(name, now_s)
        if not rest_kw:
            return math.inf
        seconds = np.array([*(s for s, _ in seen), now_s]).clip(now_s - gone_s)
        drawn = np.diff(seconds) @ np.maximum([draw.net_kw for _, draw in seen], 0)
        # What was not seen is taken to have been just at the limit.
        spare = most_kw * (now_s - seconds[0]) - drawn
        return max(float(most_kw + spare / left_s - median(rest_kw)), 0.0)
