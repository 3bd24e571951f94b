"""The last hours of the journal, thinned for drawing."""

import asyncio
from datetime import datetime, timedelta

from mpcd_adapters.journal import Journal

PAST = timedelta(hours=12)
SAMPLES_AT_ONCE = 20
_READINGS = "tank", "estimate", "pump"
_VALUES = "setting", "level_m", "volume_m3"
"""The first that a record has. A level means the same while a cell is out, as a volume does not."""

Series = dict[tuple[str, str], list[tuple[float, float]]]
"""Timestamps and values, by kind and name."""


class Trends:
    """The journal belongs to the control loop's thread, so it is read there, a little at a time."""

    def __init__(self, journal: Journal, sample_s: float) -> None:
        self._journal, self._slice = journal, timedelta(seconds=SAMPLES_AT_ONCE * sample_s)
        self._by_minute: dict[tuple[int, str, str], tuple[float, float]] = {}
        self._read_until: datetime | None = None

    async def until(self, now: datetime) -> Series:
        first = now - PAST
        # A reading is stamped before it is taken, so the newest are read once more.
        since = max(first, min(self._read_until or first, now) - self._slice)
        while since < now:
            for record in self._journal.read(_READINGS, since, since + self._slice):
                stamp = record.time.timestamp()
                value = next(record.fields[key] for key in _VALUES if key in record.fields)
                self._by_minute[int(stamp // 60), record.kind, record.name] = stamp, value
            since += self._slice
            await asyncio.sleep(0)
        self._read_until, begin, end = now, first.timestamp(), now.timestamp()
        self._by_minute = {k: p for k, p in self._by_minute.items() if begin <= p[0] <= end}
        series: Series = {}
        for (_, kind, name), point in self._by_minute.items():
            series.setdefault((kind, name), []).append(point)
        for record in self._journal.read(["demand", "price"], first - timedelta(hours=1), now):
            fields = record.fields
            value = fields["demand_m3h"] if record.kind == "demand" else fields["per_kwh"][0]
            series.setdefault((record.kind, record.name), []).append(
                (record.time.timestamp(), value)
            )
        return series
