"""A station's meter of flow or of power, and the set of pumps that its value points to."""

import math
from collections.abc import Mapping

from mpcd_models.estimation.faults import Fault, Instrument
from mpcd_models.plant import Station

Pumps = frozenset[str]
NONE: Pumps = frozenset()

RATIOS, RATIO_SAMPLES = (0.5, 1.5), 30
"""A meter may read within these shares of the table; the share is a mean over so many samples."""
MODEL_NO_FLOW, MODEL_FLOW = 0.03, 0.3
"""Shares of its usual flow: below the first a model's pump gives none, above the second it runs."""
LEAST_FLOW_M3H = 0.5


def possible_flow(station: Station, flow_m3h: float) -> bool:
    # A model's pump has no one capacity, and comparisons with its NaN are false.
    return not (flow_m3h < -0.1 * station.capacity_m3h or flow_m3h > 2 * station.capacity_m3h)


class PumpMeter:
    def __init__(self, station: Station, instrument: Instrument) -> None:
        self._station, self.instrument, self._all = station, instrument, frozenset(station.pumps)
        self._tabled: dict[Pumps, float] = {}
        self._settings: Mapping[str, float] = {}
        self._ratio, self._samples = 1.0, 0
        self._usual = math.nan
        """The usual value for a model's pump, which has no table."""
        self.value: float | None = None
        self.fault: Fault | None = None
        self.fault_s, self._fault_value = 0.0, 0.0

    def at_speeds(self, settings: Mapping[str, float]) -> None:
        self._settings, self._tabled = settings, {}

    def tabled(self, on: Pumps) -> float:
        if on not in self._tabled:
            state = self._station.state_of(on, self._settings)
            is_flow = self.instrument is Instrument.FLOW
            self._tabled[on] = state.flow_m3h if is_flow else state.power_kw
        return self._tabled[on]

    def usual(self, on: Pumps) -> float:
        return self._usual if math.isnan(tabled := self.tabled(on)) else self._ratio * tabled

    def learn(self, on: Pumps) -> None:
        if not on or self.value is None or self.fault:
            return
        self._samples = min(self._samples + 1, RATIO_SAMPLES)
        if (tabled := self.tabled(on)) > 0:
            ratio = min(max(self.value / tabled, RATIOS[0]), RATIOS[1])
            self._ratio += (ratio - self._ratio) / self._samples
        else:
            usual = self.value if math.isnan(self._usual) else self._usual
            self._usual = usual + (self.value - usual) / self._samples

    def blame(self, fault: Fault, since_s: float) -> None:
        self.fault, self.fault_s, self._fault_value = fault, since_s, self.value or 0.0

    def take(self, shown: float | Fault | None, now_s: float, on: Pumps) -> None:
        """None is for a meter that the station does not have."""
        self.value = None if isinstance(shown, Fault) else shown
        wrong = self.fault in (Fault.AGAINST_LEVEL, Fault.AGAINST_STATUS)
        if self.value is not None and wrong:
            # A meter that is stuck agrees with the pumps whenever they return to that state.
            moved = abs(self.value - self._fault_value) > max(self._fault_value, self.value) / 4
            self.fault = None if moved and self.points_to(on, [on, NONE]) == on else self.fault
        elif not wrong and (fault := shown if isinstance(shown, Fault) else None) is not self.fault:
            self.fault, self.fault_s = fault, now_s

    def is_usual(self, on: Pumps) -> bool:
        """Whether the value is so near to the usual one that it can point to no other pumps."""
        assert self.value is not None
        return abs(self.value - (usual := self.usual(on))) <= usual / 5

    def points_to(self, on: Pumps, candidates: list[Pumps]) -> Pumps:
        """`on`, unless the value is far nearer to one of the candidates; of equals, the first."""
        assert self.value is not None
        if math.isnan(self.tabled(self._all)):
            if on:
                least = LEAST_FLOW_M3H if math.isnan(self._usual) else MODEL_NO_FLOW * self._usual
                return NONE if self.value < least else on
            return self._all if self.value > MODEL_FLOW * self._usual else on
        value, usual = self.value, self.usual(on)
        nearest = min(candidates, key=lambda pumps: abs(value - self.usual(pumps)), default=on)
        off, nearest_off = abs(value - usual), abs(value - self.usual(nearest))
        clear = off > max(usual, self.usual(nearest)) / 5 and off > (2 if on else 1) * nearest_off
        return nearest if clear else on
