"""When each pump last switched, started and changed its speed, in a clock's `elapsed_s`."""

import math
from collections import deque
from collections.abc import Iterable, Mapping

from mpcd_models.plant import Station
from mpcd_models.problem import Past
from mpcd_models.profile import DAY_S
from mpcd_models.rules.rate_changes import NEW_SPEED, ONE_CHANGE_S, distinct


class RunLog:
    """A switch that is only seen counts from then, so that a limit expires late, never early."""

    def __init__(self) -> None:
        self._settings: dict[str, float] = {}
        """Each link's setting as of its last change."""
        self._changes_s: dict[str, deque[float]] = {}
        self._starts_s: dict[str, deque[float]] = {}
        self.switched_s: dict[str, float] = {}
        self.called_s = -math.inf
        """When a rotating duty was last told to start a pump, which may not show yet."""

    def see(self, settings: Mapping[str, float], now_s: float) -> None:
        for link, setting in settings.items():
            before = self._settings.setdefault(link, setting)
            if (switched := (before > 0) != (setting > 0)) or abs(setting - before) > NEW_SPEED:
                self._settings[link] = setting
                self._changes_s.setdefault(link, deque()).append(now_s)
                _recent(self._changes_s[link], now_s)
            if switched:
                self.switched_s[link] = now_s
                if setting > 0:
                    self._starts_s.setdefault(link, deque()).append(now_s)

    def starts_s(self, pump: str, now_s: float) -> list[float]:
        """A pump's starts in the last 24 h, oldest first."""
        return _recent(self._starts_s.get(pump, deque()), now_s)

    def may_change_s(self, station: Station, now_s: float) -> float:
        """When its limits let the station change its rate, or go on with a change just begun."""
        made_s = distinct(s for pump in station.pumps for s in self._changes_s.get(pump, ()))
        if made_s and now_s - made_s[-1] < ONE_CHANGE_S:
            return now_s
        limits = station.change_limits
        return max([now_s, *(made_s[-n] + span_s for span_s, n in limits if len(made_s) >= n)])

    def past(self, pumps: Iterable[str], on: frozenset[str], now_s: float, origin_s: float) -> Past:
        """The past of a problem whose second 0 is `origin_s`. Later switches count as at 0."""

        def second(time_s: float) -> int:
            return min(math.ceil(round(time_s - origin_s, 3)), 0)

        return Past(
            on,
            {pump: list(map(second, self.starts_s(pump, now_s))) for pump in pumps},
            switched_s={link: second(time_s) for link, time_s in self.switched_s.items()},
            settings={k: s for k, s in self._settings.items() if (s > 0) == (k in on)},
            changes_s={link: list(map(second, own)) for link, own in self._changes_s.items()},
        )


def _recent(times_s: deque[float], now_s: float) -> list[float]:
    """The times of the last 24 h. Older ones are dropped from the queue."""
    while times_s and times_s[0] <= now_s - DAY_S:
        times_s.popleft()
    return list(times_s)
