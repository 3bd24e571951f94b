"""A Kalman filter for a tank's volume v, and for the outflow e that its expected flows lack.

v' = v + move - e hours        e' = e + a random walk        level = v + noise
"""

import math


class VolumeFilter:
    def __init__(self, volume_m3: float, noise_m3: float, extra_error_m3h: float) -> None:
        self.volume_m3, self.extra_m3h = volume_m3, 0.0
        self._vv, self._ve, self._ee = noise_m3**2, 0.0, extra_error_m3h**2

    @property
    def error_m3(self) -> float:
        """The standard deviation of the volume."""
        return math.sqrt(max(self._vv, 0))

    @property
    def extra_error_m3h(self) -> float:
        return math.sqrt(max(self._ee, 0))

    def predict(self, hours: float, move_m3: float, error_m3: float, wander_m3h: float) -> None:
        """`error_m3` and `wander_m3h` are the standard deviations that v and e gain."""
        self.volume_m3 += move_m3 - self.extra_m3h * hours
        self._ee += wander_m3h**2
        self._vv += hours * (hours * self._ee - 2 * self._ve) + error_m3**2
        self._ve -= hours * self._ee

    def correct(self, level_m3: float, noise_m3: float) -> None:
        variance, surprise_m3 = self._vv + noise_m3**2, level_m3 - self.volume_m3
        gain, extra_gain = self._vv / variance, self._ve / variance
        self.volume_m3 += gain * surprise_m3
        self.extra_m3h += extra_gain * surprise_m3
        self._ee -= extra_gain * self._ve
        self._vv, self._ve = (1 - gain) * self._vv, (1 - gain) * self._ve
