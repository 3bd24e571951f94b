"""When each pump last switched, and how often it has started. Times are a clock's `elapsed_s`."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

from mpcd_models.problem import Past
from mpcd_models.profile import DAY_S


class RunLog:
    """A switch that is only seen counts from then, so that a limit expires late, never early."""

    def __init__(self) -> None:
        self._on: dict[str, bool] = {}
        self._starts_s: dict[str, deque[float]] = {}
        self.switched_s: dict[str, float] = {}

    def see(self, settings: Mapping[str, float], now_s: float) -> None:
        for link, setting in settings.items():
            was_on, self._on[link] = self._on.get(link), setting > 0
            if was_on is not None and was_on != self._on[link]:
                self.switched_s[link] = now_s
                if not was_on:
                    self._starts_s.setdefault(link, deque()).append(now_s)

    def starts_s(self, pump: str, now_s: float) -> list[float]:
        """Those of the last 24 h, oldest first."""
        starts_s = self._starts_s.get(pump, deque())
        while starts_s and starts_s[0] <= now_s - DAY_S:
            starts_s.popleft()
        return list(starts_s)

    def past(self, pumps: Iterable[str], on: frozenset[str], now_s: float, origin_s: float) -> Past:
        """For a problem whose second 0 is at `origin_s`. What came after that counts from then."""

        def second(time_s: float) -> int:
            return min(math.ceil(round(time_s - origin_s, 3)), 0)

        return Past(
            on,
            {pump: list(map(second, self.starts_s(pump, now_s))) for pump in pumps},
            switched_s={link: second(time_s) for link, time_s in self.switched_s.items()},
        )
