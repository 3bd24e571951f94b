"""Which stretches of a history are complete enough to replay."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import DAY_S, HOUR_S, Bools

LEAST_COVERED = 0.8
"""The least share of a stretch's steps whose demand must be measured."""
LONGEST_UNRECORDED_S, LONGEST_FORECAST_S = 6 * HOUR_S, DAY_S
"""A gap ends a stretch if the pump runs, or the demand, are unknown for longer than this."""
SHORTEST_S = DAY_S


@dataclass(frozen=True)
class Coverage:
    """What the records tell of each step."""

    step_s: int
    recorded: Bools
    """The pump runs are known."""
    measured: Bools
    """The demand is known."""
    in_band: Bools
    """Every tank begins the step in its band."""

    def stretches(self) -> list[tuple[int, int]]:
        """For each stretch, its first step and the step after its last."""
        # A replay waits until every tank is in its band, or mpcd would be blamed for its start.
        whole = int(self.in_band.argmax()), len(self.measured)
        return [whole] if self._is_whole(*whole) else list(self._parts(*whole))

    def _gaps(self, first: int, end: int) -> list[tuple[int, int]]:
        changes = np.flatnonzero(np.diff(np.r_[True, self.measured[first:end], True])) + first
        return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))

    def _too_long(self, gap: tuple[int, int]) -> bool:
        unrecorded_s = int((~self.recorded[slice(*gap)]).sum()) * self.step_s
        forecast_s = (gap[1] - gap[0]) * self.step_s
        return unrecorded_s > LONGEST_UNRECORDED_S or forecast_s > LONGEST_FORECAST_S

    def _is_whole(self, first: int, end: int) -> bool:
        covered = self.measured[first:end].mean() >= LEAST_COVERED
        return bool(covered) and not any(map(self._too_long, self._gaps(first, end)))

    def _parts(self, first: int, end: int) -> Iterator[tuple[int, int]]:
        """Trims the span, and splits it at its worst gap until each part is complete enough."""
        while first < end and not (self.measured[first] and self.in_band[first]):
            first += 1
        while first < end and not self.measured[end - 1]:
            end -= 1
        if (end - first) * self.step_s < SHORTEST_S:
            return
        if self._is_whole(first, end):
            yield first, end
            return
        gap = max(self._gaps(first, end), key=lambda gap: (self._too_long(gap), gap[1] - gap[0]))
        yield from self._parts(first, gap[0])
        yield from self._parts(gap[1], end)

    def reason(self, first: int, end: int) -> str:
        """Why these steps are in no stretch."""
        if self.recorded[first:end].mean() < 0.5:
            return "gaps in the records"
        if not self.in_band[first:end].any():
            return "a tank was outside its band"
        return "faulty readings" if self.measured[first:end].mean() < 0.5 else "too short a stretch"
