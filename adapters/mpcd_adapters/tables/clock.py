"""A table's clock: its zone, and which end of an interval its times mark."""

from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import pandas as pd

from mpcd_adapters.tables import intervals
from mpcd_adapters.tables.hints import Hints, StampedAt
from mpcd_adapters.tables.series import Sorter, as_index, ms_of
from mpcd_adapters.tables.zones import NamedZone, given_zone, shown
from mpcd_models.profile import Floats, Ints


@dataclass
class TableClock:
    site: ZoneInfo
    hints: Hints
    named: NamedZone | None
    stamps: StampedAt | None
    """These two are what the source says of itself."""
    later_wins: bool = False
    _remarks: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = given_zone(self.hints.file_timezone) if self.hints.file_timezone else None
        if given and self.named and not self.named.certain:
            self.named = None
        self.zone = self.named.zone if self.named else given or self.site
        self._sorter = Sorter(self.zone, self.later_wins)

    def series(
        self,
        name: str,
        times: tuple[Ints, Ints, Ints],
        values: Floats,
        over_intervals: bool = True,
    ) -> "pd.Series[float]":
        """By rising UTC time; a value that holds over an interval stands at its start.

        `times` are as `Stamps.clock_times` gives them.
        """
        midnight_ms, ms, offsets_min = times
        said = self.hints.stamps or self.stamps
        ends = said is StampedAt.END or (not said and intervals.run_to_24(ms))
        clock_ms: Ints = midnight_ms + ms
        if ends:
            offsets_min = intervals.counted_on(midnight_ms, ms, offsets_min, self.zone)
            clock_ms = intervals.whole_ends_ms(clock_ms)
        series = self._sorter.series(name, clock_ms, offsets_min, values, ends)
        if self._sorter.skipped and self.named and self.named.winter:
            self.named = NamedZone(self.named.winter, False)
            self.__post_init__()
            return self.series(name, times, values, over_intervals)
        if ends and over_intervals:
            series.index = as_index(intervals.starts_ms(ms_of(series)))
            if not self.hints.stamps:
                self._remarks["each time is the end of its interval, as the file says"] = None
        elif over_intervals and not said and intervals.look_like_ends(clock_ms):
            doubt = "its times run from a step after midnight to midnight, and are read as starts"
            self._remarks[f"{doubt}; give --stamps end, or --stamps start"] = None
        return series

    @property
    def notes(self) -> list[str]:
        zone = [f"times are in {shown(self.zone)}, as the file says"] if self.named else []
        return [*zone, *self._remarks, *self._sorter.notes]
