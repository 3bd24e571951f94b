"""The water that leaves a tank, by mass balance, against what is usual and what is metered."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from mpcd_models.estimation.faults import Doubt, Fault, Instrument
from mpcd_models.profile import HOUR_S

KEPT_S = 3 * HOUR_S
PRESUMED_ERROR, ERROR_HOURS = 0.12, 72
"""A forecast's mean error in an hour, as a share, until it has been measured over so many."""
ERRORS, ERROR_SHARES, COLD_ERROR = 3, (0.15, 0.7), 1.0
"""Demand stays within so many mean errors of its forecast, and within these shares."""
BURST_SLACK = 0.5
"""Outflow counts as usual up to at least this share above the forecast."""
BURST_HOURS, LEAST_BURST_S = 0.5, 1800
"""A burst has lost so many hours of mean demand beyond that, and has lasted so long."""
INFLOW_SLACK = 0.25
"""Pumps may give this share more than they are thought to."""
VERDICT_SIGMAS, SHIFT_SIGMAS = 10, 24
"""A change in flow shows once it has moved the level by so much noise: where a meter points to it,
and where nothing does."""
VERDICT_S, SHIFT_SPANS_S = 600, (900, HOUR_S)
"""The least time for a verdict on a meter, and the least and most to notice an unmetered shift."""
BURST_SIGMAS = 16
METER_SPANS_S = 1200, HOUR_S
"""An outflow meter is compared with the mass balance over each of these spans."""


class Demand(NamedTuple):
    """What a zone is expected to draw."""

    now_m3h: float
    mean_m3h: float
    """The mean over a day."""
    cold: bool
    """Whether it is only a guess, beside which no flow can be called unusual."""
    doubt_m3h: float = 0.0
    """How much further it may be out, around a draw that an operator has announced."""


class _Total:
    """A running total, whose slope is a flow."""

    def __init__(self) -> None:
        self._seconds: list[float] = []
        self._m3: list[float] = []

    def add(self, now_s: float, total_m3: float) -> None:
        self._seconds.append(now_s)
        self._m3.append(total_m3)
        if now_s - self._seconds[0] > 2 * KEPT_S:
            old = bisect_left(self._seconds, now_s - KEPT_S)
            del self._seconds[:old], self._m3[:old]

    def mean_m3h(self, from_s: float, until_s: float) -> float | None:
        """None unless samples span most of that time."""
        seconds = self._seconds
        first, last = bisect_left(seconds, from_s), bisect_left(seconds, until_s + 0.5) - 1
        if last <= first or (span_s := seconds[last] - seconds[first]) <= (until_s - from_s) / 2:
            return None
        return (self._m3[last] - self._m3[first]) * HOUR_S / span_s


class _Cusum:
    """Page's cumulative sum, which passes its limit once an excess has lasted."""

    def __init__(self, now_s: float, least_s: float) -> None:
        self._least_s = least_s
        self.raised, self.since_s, self._sum_m3 = False, now_s, 0.0

    def add(self, now_s: float, excess_m3: float, limit_m3: float, may_raise: bool) -> None:
        # Held near its limit, the sum comes down soon after the excess has ended.
        self._sum_m3 = min(self._sum_m3 + excess_m3, 1.2 * limit_m3)
        if self._sum_m3 <= 0:
            self.raised, self.since_s, self._sum_m3 = False, now_s, 0.0
        elif self._sum_m3 > limit_m3 and now_s - self.since_s >= self._least_s:
            self.raised |= may_raise


class _ForecastError:
    """The mean size of the forecast's error over an hour, as a share of the demand."""

    def __init__(self) -> None:
        self.share, self._hours_seen = PRESUMED_ERROR, 4
        self._hours = self._error_m3 = self._usual_m3 = 0.0

    def add(self, hours: float, error_m3: float, usual_m3: float) -> None:
        self._hours += hours
        self._error_m3 += error_m3
        self._usual_m3 += usual_m3
        if self._hours >= 1 and self._usual_m3 > 0:
            self._hours_seen = min(self._hours_seen + 1, ERROR_HOURS)
            share = min(abs(self._error_m3) / self._usual_m3, ERRORS * self.share)
            self.share += (share - self.share) / self._hours_seen
            self._hours = self._error_m3 = self._usual_m3 = 0.0


class Outflow:
    """The outflow of one zone, which is also the `Balance` of the stations that feed it."""

    def __init__(self, zone: str) -> None:
        self._zone, self._now_s = zone, -math.inf
        self._supplied_m3 = self._meter_total_m3 = 0.0
        self._gone, self._metered = _Total(), _Total()
        self._burst: _Cusum | None = None
        self._gain: _Cusum | None = None
        self._error = _ForecastError()
        self.demand, self.noise_m3, self.moving = Demand(0.0, 0.0, True), 0.0, False
        self.meter_m3h: float | None = None
        """What the outflow meter shows, while it is believed."""
        self.metered_m3: float | None = None
        """What it has counted since the last sample, believed or not."""
        self._shown_m3h: float | None = None
        self._meter_fault: Fault | None = None
        self._meter_fault_s = 0.0

    @property
    def error_m3h(self) -> float:
        """How far demand may be from its forecast."""
        share = min(max(ERRORS * self._error.share, ERROR_SHARES[0]), ERROR_SHARES[1])
        return (COLD_ERROR if self.demand.cold else share) * self._scale_m3h + self.demand.doubt_m3h

    @property
    def _scale_m3h(self) -> float:
        """At night the forecast is small and its errors are not, so the day's mean counts too."""
        return (abs(self.demand.now_m3h) + self.demand.mean_m3h) / 2

    def forget(self) -> None:
        """Drop the recent past, since its levels or flows have turned out to be wrong."""
        self._gone, self._metered = _Total(), _Total()

    def read_meter(self, now_s: float, hours: float, shown: float | Fault | None) -> None:
        before_m3h, self._shown_m3h = self._shown_m3h, None if isinstance(shown, Fault) else shown
        self.metered_m3 = None
        if before_m3h is not None and self._shown_m3h is not None:
            self.metered_m3 = (before_m3h + self._shown_m3h) / 2 * hours
        wrong = self._meter_fault is Fault.AGAINST_LEVEL
        if (
            not wrong
            and (fault := shown if isinstance(shown, Fault) else None) != self._meter_fault
        ):
            self._meter_fault, self._meter_fault_s = fault, now_s
        self.meter_m3h = None if self._meter_fault else self._shown_m3h

    def add(self, now_s: float, supplied_m3: float, volume_m3: float | None) -> None:
        self._now_s = now_s
        self._supplied_m3 += supplied_m3
        if volume_m3 is not None:
            self._gone.add(now_s, self._supplied_m3 - volume_m3)
        if self.metered_m3 is None:
            self._metered = _Total()
            return
        self._meter_total_m3 += self.metered_m3
        self._metered.add(now_s, self._meter_total_m3)
        if self.moving:
            self._judge_meter()

    def _judge_meter(self) -> None:
        """Where meter and level are far apart, the one that is near the forecast is right."""
        usual_m3h, now_s, agreeing = self.demand.now_m3h, self._now_s, []
        for span_s in METER_SPANS_S:
            gone_m3h, metered_m3h = (
                total.mean_m3h(now_s - span_s, now_s) for total in (self._gone, self._metered)
            )
            if gone_m3h is None or metered_m3h is None:
                return
            noise_m3h = 7 * self.noise_m3 * HOUR_S / span_s
            limit_m3h = max(0.2 * (usual_m3h + self.demand.mean_m3h), noise_m3h)
            agreeing.append(abs(gone_m3h - metered_m3h) < limit_m3h / 2)
            odd = abs(gone_m3h - usual_m3h) < abs(metered_m3h - usual_m3h) / 2
            if abs(gone_m3h - metered_m3h) > limit_m3h and odd and not self._meter_fault:
                self._meter_fault, self._meter_fault_s = Fault.AGAINST_LEVEL, now_s - span_s
        if all(agreeing):
            self._meter_fault = None

    def watch(
        self, now_s: float, hours: float, gone_m3: float, inflow_m3: float, error_m3: float
    ) -> None:
        """Watch for bursts and for water from nowhere. `gone_m3` may be out by `error_m3`."""
        usual_m3h, mean_m3h, cold, doubt_m3h = self.demand
        began_s = now_s - hours * HOUR_S
        self._burst = self._burst or _Cusum(began_s, LEAST_BURST_S)
        self._gain = self._gain or _Cusum(began_s, 0)
        limit_m3 = max(BURST_HOURS * mean_m3h, BURST_SIGMAS * self.noise_m3)
        if self.moving and not (cold or doubt_m3h or self._burst.raised):
            self._error.add(hours, gone_m3 - hours * usual_m3h, hours * self._scale_m3h)
        most_m3 = (
            hours * (usual_m3h + max(BURST_SLACK * self._scale_m3h, self.error_m3h)) + error_m3
        )
        excess_m3 = -math.inf if cold else gone_m3 - most_m3
        self._burst.add(now_s, excess_m3, limit_m3, self.moving)
        # A tank that a spring feeds may have a negative demand as a rule.
        least_m3 = 2 * hours * min(usual_m3h, 0) - error_m3
        least_m3 -= INFLOW_SLACK * (inflow_m3 + hours * mean_m3h / 2)
        self._gain.add(now_s, -math.inf if cold else least_m3 - gone_m3, limit_m3, self.moving)

    def stop_watching(self) -> None:
        self._burst = self._gain = None

    def _span_s(self, flow_m3h: float, sigmas: float) -> float:
        """The time that the level needs to show such a flow; infinite if a known draw hides it."""
        hidden_m3h = 2 * self.demand.doubt_m3h * (self.meter_m3h is None)
        return (
            sigmas * self.noise_m3 * HOUR_S / abs(flow_m3h)
            if abs(flow_m3h) > hidden_m3h
            else math.inf
        )

    def _unmetered_m3h(self, from_s: float, until_s: float) -> float | None:
        gone_m3h = self._gone.mean_m3h(from_s, until_s)
        if gone_m3h is None or self.meter_m3h is None:
            return gone_m3h
        metered_m3h = self._metered.mean_m3h(from_s, until_s)
        return None if metered_m3h is None else gone_m3h - metered_m3h

    @property
    def _usual_m3h(self) -> float:
        return self.demand.now_m3h if self.meter_m3h is None else 0.0

    def shift_m3h(self, since_s: float, flow_m3h: float) -> float | None:
        span_s = max(self._span_s(flow_m3h, VERDICT_SIGMAS), VERDICT_S)
        after_m3h = self._unmetered_m3h(since_s, self._now_s)
        if self._now_s - since_s < span_s or after_m3h is None:
            return None
        before_m3h = self._unmetered_m3h(since_s - 2 * span_s, since_s)
        # The time before may itself have been unusual, as when the tank was empty.
        references_m3h = [] if before_m3h is None else [before_m3h]
        references_m3h += [self._usual_m3h] * (before_m3h is None or not self.demand.cold)
        return min((after_m3h - m3h for m3h in references_m3h), key=abs)

    def sudden_shift_m3h(self, flow_m3h: float) -> tuple[float, float] | None:
        span_s, now_s = max(self._span_s(flow_m3h, SHIFT_SIGMAS), SHIFT_SPANS_S[0]), self._now_s
        if span_s > SHIFT_SPANS_S[1] or not self.moving:
            return None
        after_m3h = self._unmetered_m3h(now_s - span_s, now_s)
        known = not self.demand.cold or self.meter_m3h is not None
        if after_m3h is None or (
            known and flow_m3h > 0 > after_m3h - self._usual_m3h - flow_m3h / 2
        ):
            return None
        before_m3h = self._unmetered_m3h(now_s - 2 * span_s, now_s - span_s)
        before_m3h = self._usual_m3h if before_m3h is None and known else before_m3h
        latest_m3h = self._unmetered_m3h(now_s - span_s / 2, now_s)
        if before_m3h is None or latest_m3h is None:
            return None
        whole, latest = ((m3h - before_m3h) / flow_m3h for m3h in (after_m3h, latest_m3h))
        fits = whole > 0.7 and 0.6 < latest < 1.4
        return (latest_m3h - before_m3h, now_s - 0.7 * span_s) if fits else None

    def doubts(self) -> Iterator[Doubt]:
        if self._meter_fault:
            yield Doubt(self._zone, Instrument.OUTFLOW, self._meter_fault, self._meter_fault_s)
        for fault, cusum in ((Fault.BURST, self._burst), (Fault.UNKNOWN_INFLOW, self._gain)):
            if cusum and cusum.raised:
                yield Doubt(self._zone, Instrument.LEVEL, fault, cusum.since_s)
