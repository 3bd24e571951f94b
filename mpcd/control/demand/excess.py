"""Water that is being lost beyond the forecast, as in a burst or a fire."""

import numpy as np

from mpcd_models.profile import Floats

LASTS_STEPS = 2
"""An unexplained loss of water is expected to last for this step and the next."""


class ExcessDemand:
    """Times are the clock's `elapsed_s` at the start of the present step."""

    def __init__(self, zones: int, step_s: int) -> None:
        self._m3h, self._step_s, self._until_s = np.zeros(zones), step_s, -np.inf

    def add(self, loss_m3h: Floats, step_start_s: float) -> None:
        """`loss_m3h` is against the last plan, which allowed for the excess so far."""
        lasting_m3h = self._m3h * bool(self._steps_left(step_start_s))
        self._m3h = np.maximum(lasting_m3h + loss_m3h, 0)
        self._until_s = step_start_s + LASTS_STEPS * self._step_s

    def by_step(self, step_start_s: float) -> Floats:
        """[step, zone]: the extra demand, for as long as it is expected."""
        return np.tile(self._m3h, (self._steps_left(step_start_s), 1))

    def _steps_left(self, step_start_s: float) -> int:
        return round(max(self._until_s - step_start_s, 0) / self._step_s)
