"""What each pump is to do, and when."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import DAY_S, Floats, Ints, Profile


@dataclass(frozen=True)
class Schedule:
    """A column of settings for each link (pump or valve): 0 is off, 1 on, else a speed."""

    links: tuple[str, ...]
    settings: Profile

    @classmethod
    def from_steps(cls, links: Sequence[str], edges_s: Ints, settings: Floats) -> "Schedule":
        return cls(tuple(links), Profile.of_changes(edges_s, settings))

    @classmethod
    def from_switches(
        cls, links: Sequence[str], switches: Mapping[int, Mapping[str, float]], duration_s: int
    ) -> "Schedule":
        """A schedule from the new settings at each second. A link is off until first named."""
        seconds = sorted({0, *(second for second in switches if second < duration_s)})
        current = dict.fromkeys(links, 0.0)
        rows = []
        for second in seconds:
            current.update(switches.get(second, {}))
            rows.append([current[link] for link in links])
        return cls.from_steps(links, np.array([*seconds, duration_s]), np.array(rows))

    @property
    def duration_s(self) -> int:
        return int(self.settings.edges_s[-1])

    def at(self, second: float) -> dict[str, float]:
        return dict(zip(self.links, self.settings.at(second).tolist(), strict=True))

    def after(self, second: int) -> "Schedule | None":
        """What remains from `second` on, counted from there."""
        if not 0 <= second < self.duration_s:
            return None
        edges_s = np.r_[second, self.settings.edges_s[self.settings.edges_s > second]]
        return Schedule(self.links, Profile(edges_s - second, self.settings.at(edges_s[:-1])))

    def extended(self, duration_s: int) -> "Schedule":
        """The schedule made longer by repeating its last day, or all of it if it is shorter."""
        (edges_s, end_s), period_s = (
            (self.settings.edges_s, self.duration_s),
            min(self.duration_s, DAY_S),
        )
        last_s = np.unique(edges_s.clip(end_s - period_s))
        again_s = np.add.outer(
            np.arange(period_s, duration_s - end_s + 2 * period_s, period_s), last_s
        )
        edges_s = np.unique(np.r_[edges_s, again_s.ravel(), duration_s].clip(max=duration_s))
        repeats = np.maximum((edges_s[:-1] - end_s) // period_s + 1, 0)
        return self.from_steps(
            self.links, edges_s, self.settings.at(edges_s[:-1] - repeats * period_s)
        )

    def events(self) -> Iterator[tuple[int, str, float]]:
        """(second, link, setting) for every link at second 0, and for every switch after it."""
        before = np.full(len(self.links), np.nan)
        for second, row in zip(self.settings.edges_s, self.settings.values, strict=False):
            for i in np.flatnonzero(row != before):
                yield int(second), self.links[i], float(row[i])
            before = row


def running(settings: Mapping[str, float]) -> frozenset[str]:
    return frozenset(link for link, setting in settings.items() if setting > 0)
