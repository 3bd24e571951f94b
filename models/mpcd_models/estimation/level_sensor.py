"""One level sensor, judged by its own past and by what the flows say that the tank did."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpcd_models.estimation.faults import OFFSETS, Fault
from mpcd_models.plant import Tank
from mpcd_models.profile import HOUR_S

PRESUMED_NOISE, NOISE_SHARES = 0.01, (0.0001, 0.02)
"""Standard deviations as shares of the band: before any is measured, and the least and most."""
NOISE_SAMPLES = 60
FINE_S = 600
"""Samples further apart say nothing of the noise. A value may also be held this long by a poll."""
STILL_SIGMAS, LEAST_STILL = 4.5, 0.0005
JUMP_SIGMAS, LEAST_JUMP = 9, 0.03
STUCK_SIGMAS, LEAST_STUCK = 12, 0.025
"""Each limit is so many standard deviations of the noise, and at least this share of the band."""
LONG_STILL_H, MOST_EXCUSED = 3, 0.08
"""After so long a standstill, no error in the demand excuses more than this share of the band."""
BURST_LASTS_S = 4 * HOUR_S
AT_ZERO = 0.002
SPIKE_S = 900
"""For so long after a jump, the estimate is good enough to tell that the level is back."""
RESTING_FULL = 0.1
"""A model's tank may rest full while the model has it fall a little, so that counts for less."""


class Move(NamedTuple):
    """What a tank should have done since the last sample, by its flows and the expected demand."""

    hours: float
    m3: float | None
    """The expected change of volume; None where nothing tells it."""
    error_m3: float
    noise_m3: float = 0.0
    """A move so small may be nothing but the error of the meters."""


def possible_volume(tank: Tank, volume_m3: float) -> bool:
    return min(tank.min_m3, 0) - tank.band_m3 / 50 <= volume_m3 <= 1.5 * tank.max_m3


@dataclass(slots=True)
class Standstill:
    """A time in which the level has stayed within its noise, and what it should have done."""

    since_s: float
    first_m3: float
    mean_m3: float
    extra_m3h: float = 0.0
    """The unforeseen outflow that was seen just before, as in a burst."""
    samples: int = 1
    exact: bool = True
    moved_m3: float = 0.0
    risen_m3: float = 0.0
    fallen_m3: float = 0.0
    """How far it should at least have risen from its lowest, and fallen from its highest."""
    range_m3: float = 0.0
    error_m3: float = 0.0
    beyond_m3: float = 0.0
    """What would have taken it below its floor (negative) or over its top."""


class LevelSensor:
    def __init__(self, tank: Tank, rise_m3h: float, fall_m3h: float, may_rest_full: bool) -> None:
        """The rates are the fastest at which the true volume can change."""
        self._tank, self._rise_m3h, self._fall_m3h = tank, rise_m3h, fall_m3h
        self._may_rest_full = may_rest_full
        self._zero_m3 = max(tank.curve.volume_m3(0.0), 0) if tank.curve else 0.0
        self.noise_m3, self._noise_samples = PRESUMED_NOISE * tank.band_m3, 2
        self._residual_m3: float | None = None
        self.shown_m3: float | None = None
        """The last value that was a level at all."""
        self._shown_s = self._changed_s = -math.inf
        self._too_fast = {1: (0.0, 0.0), -1: (0.0, 0.0)}
        """For rises and for falls: how far the level has outrun the fastest and the expected
        flow."""
        self._jumping = 0
        """The sign of a jump at the last sample. Damping spreads a jump over several samples."""
        self.still: Standstill | None = None
        self.absent: Fault | None = None
        """Why the last sample was no level."""
        self.absent_s = 0.0
        self.fault: Fault | None = None
        self.fault_s, self.offset_m3 = 0.0, 0.0
        self.extra_m3h = 0.0
        """The outflow that the expected moves have lately been seen to lack."""
        self.caught_up_s: float | None = None
        """Set for one sample when a level that had stood still since then leaps to the truth."""

    @property
    def believed_m3(self) -> float | None:
        return None if self.absent or self.fault else self.shown_m3

    def limit_m3(self, sigmas: float, least: float) -> float:
        return max(sigmas * self.noise_m3, least * self._tank.band_m3)

    def blame(self, fault: Fault, since_s: float, offset_m3: float = 0.0) -> None:
        self.fault, self.fault_s, self.offset_m3 = fault, since_s, offset_m3

    def accept(self) -> None:
        """An operator or another instrument has confirmed a level that seemed offset."""
        if self.fault in OFFSETS:
            self.fault = None

    def take(
        self, shown: float | Fault, now_s: float, move: Move, expected: tuple[float, float] | None
    ) -> None:
        """`expected` is the volume without this sample, and how far that may be out."""
        self.caught_up_s = None
        if self.still and move.m3 is not None:
            # Pumps that have caught up with a burst hold the level still.
            burst_m3h = self.still.extra_m3h * (now_s - self.still.since_s < BURST_LASTS_S)
            least_m3 = min(move.m3, move.m3 - burst_m3h * move.hours, key=abs)
            least_m3 = math.copysign(max(abs(least_m3) - move.noise_m3, 0), least_m3)
            self._add(self.still, move.m3, least_m3, move.error_m3)
        absent = shown if isinstance(shown, Fault) else self._implausible(shown, expected)
        # A level that went off the foot of its scale has been low, whatever the flows say.
        fell_off = self.absent is Fault.IMPOSSIBLE and (self.shown_m3 or 0) <= self._tank.min_m3
        was_absent = self.absent and not fell_off
        if absent is not self.absent:
            self.absent, self.absent_s = absent, now_s
        if absent or isinstance(shown, Fault):
            return
        if jump_m3 := self._jump_m3(shown, now_s, move.m3 or 0):
            self._jumped(shown, jump_m3, now_s, expected)
        elif was_absent and expected and not (self.fault or self._near(shown, expected, 3)):
            self.blame(Fault.STEP, now_s, shown - expected[0])
        else:
            self._learn_noise(shown, now_s, move)
            self._went_on(shown, now_s, expected)
        self._jumping = int(jump_m3 > 0) - int(jump_m3 < 0)
        if shown != self.shown_m3:
            self._changed_s = now_s
        self.shown_m3, self._shown_s = shown, now_s

    def _implausible(self, shown_m3: float, expected: tuple[float, float] | None) -> Fault | None:
        if not possible_volume(self._tank, shown_m3):
            return Fault.IMPOSSIBLE
        if abs(shown_m3 - self._zero_m3) > AT_ZERO * self._tank.band_m3:
            return None
        # Only a tank that has been seen to fall all the way is at zero.
        reach_m3 = self._zero_m3 + self.limit_m3(JUMP_SIGMAS, LEAST_JUMP)
        fell = expected and expected[0] <= reach_m3 and self.absent is not Fault.DROPOUT
        return None if fell else Fault.DROPOUT

    def _jump_m3(self, shown_m3: float, now_s: float, moved_m3: float) -> float:
        """How far it has lately moved faster than any flow could move it, if clearly; else 0."""
        if self.shown_m3 is None:
            return 0.0
        hours = (now_s - max(self._changed_s, self._shown_s - FINE_S)) / HOUR_S
        change_m3 = shown_m3 - self.shown_m3
        for sign, fastest_m3h in ((1, self._rise_m3h), (-1, self._fall_m3h)):
            limit_m3 = self.limit_m3(JUMP_SIGMAS, LEAST_JUMP) / (3 if sign == self._jumping else 1)
            beyond_m3, jump_m3 = self._too_fast[sign]
            beyond_m3 += sign * change_m3 - fastest_m3h * hours
            jump_m3 += change_m3 - moved_m3
            self._too_fast[sign] = (beyond_m3, jump_m3) if 0 < beyond_m3 <= limit_m3 else (0, 0)
            if beyond_m3 > limit_m3:
                return jump_m3
        return 0.0

    def _near(self, shown_m3: float, expected: tuple[float, float], errors: float = 1) -> bool:
        noise_m3 = self.limit_m3(STILL_SIGMAS, LEAST_JUMP) * min(errors, 2)
        return abs(shown_m3 - expected[0]) <= errors * expected[1] + noise_m3

    def _jumped(
        self, shown_m3: float, jump_m3: float, now_s: float, expected: tuple[float, float] | None
    ) -> None:
        still, self.still = self.still, Standstill(now_s, shown_m3, shown_m3)
        self._residual_m3 = None
        limit_m3 = max(1.5 * self.limit_m3(JUMP_SIGMAS, LEAST_JUMP), abs(self.offset_m3) / 4)
        if self.fault in OFFSETS:
            # A drift is known only roughly, and a level that was pinned has missed some changes.
            pinned = still and still.samples > 2 and still.since_s <= self.fault_s
            rough = pinned or self.fault is not Fault.STEP
            if jump_m3 * self.offset_m3 < 0 and (rough or abs(self.offset_m3 + jump_m3) < limit_m3):
                self.fault = None
            self.offset_m3 += jump_m3
        elif self.fault is Fault.STUCK:
            if expected and not self._near(shown_m3, expected, 1.5):
                self.blame(Fault.STEP, now_s, shown_m3 - expected[0])
        elif jump_m3 * self._jumping > 0:
            # The rest of a jump that has put the level right, unless it now goes too far.
            self.offset_m3 += jump_m3
            if self._jumping * self.offset_m3 > limit_m3:
                self.blame(Fault.STEP, now_s, self.offset_m3)
        elif (
            still
            and still.moved_m3 / jump_m3 > 1 / 3
            and self._near(shown_m3, (still.first_m3 + still.moved_m3, still.error_m3))
        ):
            self.caught_up_s, self.offset_m3 = still.since_s, 0.0
        else:
            self.blame(Fault.STEP, now_s, jump_m3)

    def _went_on(self, shown_m3: float, now_s: float, expected: tuple[float, float] | None) -> None:
        still = self.still
        # Between samples far apart, a level may have gone and come back, so only a repeat counts.
        coarse = now_s - self._shown_s > FINE_S and self.fault is not Fault.STUCK
        noise_m3 = 0 if coarse else self.limit_m3(STILL_SIGMAS, LEAST_STILL)
        if still and (shown_m3 == self.shown_m3 or abs(shown_m3 - still.mean_m3) <= noise_m3):
            still.samples += 1
            still.mean_m3 += (shown_m3 - still.mean_m3) / still.samples
            still.exact &= shown_m3 == still.first_m3
        else:
            self.still = Standstill(now_s, shown_m3, shown_m3, self.extra_m3h)
            if still and self.fault is Fault.STUCK:
                self.fault = None
        if self.fault is Fault.STEP and now_s - self.fault_s <= SPIKE_S and expected:
            back = abs(shown_m3 - expected[0]) < abs(self.offset_m3) / 3
            self.fault = None if back else self.fault

    def _learn_noise(self, shown_m3: float, now_s: float, move: Move) -> None:
        """Learn the noise from second differences, which a steady error in flows does not enter."""
        if self.shown_m3 is None or now_s - self._shown_s > FINE_S:
            self._residual_m3 = None
            return
        before_m3, self._residual_m3 = self._residual_m3, shown_m3 - self.shown_m3 - (move.m3 or 0)
        # A value that is held or frozen says nothing of the noise.
        if before_m3 is None or shown_m3 == self.shown_m3:
            return
        # For white noise, the mean size of a second difference is 1.95 standard deviations.
        seen_m3 = min(abs(self._residual_m3 - before_m3) / 1.95, 4 * self.noise_m3)
        self._noise_samples = min(self._noise_samples + 1, NOISE_SAMPLES)
        noise_m3 = self.noise_m3 + (seen_m3 - self.noise_m3) / self._noise_samples
        least, most = NOISE_SHARES
        self.noise_m3 = min(max(noise_m3, least * self._tank.band_m3), most * self._tank.band_m3)

    def _add(self, still: Standstill, move_m3: float, least_m3: float, error_m3: float) -> None:
        """A tank that is empty cannot fall, and one that is full cannot rise."""
        near_m3 = self.limit_m3(STILL_SIGMAS, LEAST_STILL)
        empty = still.mean_m3 <= self._tank.min_m3 + near_m3
        full = still.mean_m3 >= self._tank.max_m3 - near_m3
        weight = RESTING_FULL if full and self._may_rest_full else 1.0
        moved_m3 = still.moved_m3 + weight * move_m3
        if (empty and moved_m3 < 0) or (full and moved_m3 > 0):
            still.beyond_m3 += moved_m3
            still.moved_m3 = still.error_m3 = 0.0
            still.risen_m3 = still.fallen_m3 = still.range_m3 = 0.0
        else:
            still.moved_m3 = moved_m3
            still.risen_m3 = max(still.risen_m3 + weight * least_m3, 0)
            still.fallen_m3 = max(still.fallen_m3 - weight * least_m3, 0)
            still.range_m3 = max(still.range_m3, still.risen_m3, still.fallen_m3)
            still.error_m3 += weight * error_m3

    @property
    def overdue(self) -> bool:
        """The level should have left its noise by now, so it may turn out to be stuck."""
        limit_m3 = self.limit_m3(STUCK_SIGMAS, LEAST_STUCK / 2)
        return self.still is not None and self.still.range_m3 > limit_m3

    @property
    def if_stuck_m3(self) -> float | None:
        """The volume by the flows, if that has clearly left a level which stands still."""
        still, limit_m3 = self.still, self.limit_m3(STILL_SIGMAS, LEAST_STUCK / 4)
        return still.first_m3 + still.moved_m3 if still and abs(still.moved_m3) > limit_m3 else None

    def looks_stuck(self, now_s: float) -> bool:
        """A true level stands still only while demand happens to equal the inflow.

        The longer that lasts, the less an error in the expected demand can excuse it.
        """
        if not (still := self.still) or now_s - still.since_s < 1.5 * FINE_S:
            return False
        hours, strictness = (now_s - still.since_s) / HOUR_S, 2 if still.exact else 1
        excused_m3 = still.error_m3 / math.sqrt(max(hours, 1)) / strictness
        if hours > LONG_STILL_H:
            excused_m3 = min(excused_m3, MOST_EXCUSED * self._tank.band_m3)
        return still.range_m3 - excused_m3 > self.limit_m3(STUCK_SIGMAS / strictness, LEAST_STUCK)

    def at_a_limit(self, now_s: float) -> Fault | None:
        """Whether it stands still because the tank is empty or full."""
        still, limit_m3 = self.still, self.limit_m3(STILL_SIGMAS, LEAST_STUCK)
        if not still or abs(still.beyond_m3) < limit_m3 or now_s - still.since_s < 2 * FINE_S:
            return None
        if still.beyond_m3 < 0:
            return Fault.EMPTY
        return None if self._may_rest_full else Fault.FULL
