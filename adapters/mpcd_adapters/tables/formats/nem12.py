"""NEM12, in which Australia's meters report: a row for each day of each channel, in market time."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isnan, nan
from typing import NamedTuple

from mpcd_adapters.files import naming
from mpcd_adapters.tables.columns import Row, Rows
from mpcd_adapters.tables.formats.registers import Run, summed, the_meter
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError

_NUMBER = re.compile(r"-?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d\d?)?", re.ASCII)
_UNIT = re.compile(r"([km]?)(wh?|varh?|vah?)")
_TO_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}
_SUMS = {"import": "E", "export": "B"}
"""The series that are sums, with the first letter of their channels' suffixes."""
_WESTERN_NMI = r"80(0[1-9]|1\d|20)\d{6}|WAAA\w{6}"


class _Channel(NamedTuple):
    """A 200 record."""

    nmi: str
    configuration: frozenset[str]
    """The suffixes of all the channels that are in service with this one."""
    suffix: str
    serial: str
    unit: str
    scale: float
    minutes: int


@dataclass
class _Day:
    """A 300 record, with the 400 records that follow it."""

    row: int
    channel: _Channel
    start_s: int
    values: list[float]
    quality: str
    updated: str
    flags: dict[int, str] = field(default_factory=dict)
    """The quality of single intervals."""

    def checked_values(self) -> list[float]:
        if self.quality == "V" and 0 < len(self.flags) < len(self.values):
            raise InputError(
                f"row {self.row}: its 400 records give the quality of only {len(self.flags)}"
                f" of its {len(self.values)} intervals"
            )
        return [
            nan if self.flags.get(i, self.quality) == "N" else value * self.channel.scale
            for i, value in enumerate(self.values)
        ]


def rewritten(
    head: list[Row], records: Iterable[Row], hints: Hints, notes: list[str]
) -> Rows | None:
    first, second, *_ = [*(row for row in head if any(row)), [""], [""]]
    version = first[1].upper() if first[0] == "100" else ""
    if version == "NEM13":
        raise InputError("is NEM13, which has no intervals; ask the retailer for NEM12")
    # Retailers often leave out the first record.
    fits = version == "NEM12" or (first[0], second[0]) == ("200", "300")
    return _rows(hints, records, notes) if fits else None


def _rows(hints: Hints, records: Iterable[Row], notes: list[str]) -> Rows:
    if not (days := _days(records)):
        raise InputError("is NEM12 without a 300 record, so it has no values")
    nmi = the_meter(dict.fromkeys(day.channel.nmi for day in days), "NMI id", hints)
    channels = _channels([day for day in days if day.channel.nmi == nmi], notes)
    series = {key: {key[0]: runs} for key, runs in channels.items()}
    for name, letter in _SUMS.items():
        own = {s: runs for (s, unit), runs in channels.items() if (s[:1], unit) == (letter, "kWh")}
        listed = {s for runs in own.values() for run in runs for s in run.beside if s[0] == letter}
        if absent := sorted(listed - own.keys()):
            notes.append(f"its meter also has {', '.join(absent)}, of which it holds no values")
        if len(own) > 1:
            series[name, "kWh"] = own
            notes.append(f'has the channels {" and ".join(own)}; their sum is "{name}"')
    yield [f"Time zone: {'AWST' if re.fullmatch(_WESTERN_NMI, nmi) else 'AEST'}"]
    yield "start", "name", "value", "unit", "NMI id"
    for (name, unit), registers in series.items():
        steps = summed(name, unit, registers, notes)
        yield from ((start, name, value, unit, nmi) for start, value in steps)


def _channels(days: list[_Day], notes: list[str]) -> dict[tuple[str, str], list[Run]]:
    """By suffix and unit. Of a day that is sent twice, the later update counts."""
    latest: dict[tuple[str, int], tuple[_Day, list[float]]] = {}
    for day in sorted(days, key=lambda day: day.updated):
        values = day.checked_values()
        earlier, old = latest.get((day.channel.suffix, day.start_s), (day, values))
        if earlier.channel.serial != day.channel.serial and len(old) == len(values):
            # On the day of an exchange, the old meter and the new one each give their part.
            pairs = zip(old, values, strict=True)
            values = [a if isnan(b) or (a > 0 and not b) else b for a, b in pairs]
        latest[day.channel.suffix, day.start_s] = day, values
    spans: dict[str, tuple[int, int]] = {}
    for suffix, start_s in sorted(latest):
        spans[suffix] = spans.get(suffix, (start_s,))[0], start_s
    channels, estimated = defaultdict(list), set()
    for day, values in latest.values():
        own = day.channel
        beside = own.configuration | {s for s, (a, b) in spans.items() if a < day.start_s < b}
        channels[own.suffix, own.unit].append(Run(day.start_s, 60 * own.minutes, values, beside))
        if set(day.flags.values() or day.quality) - {"A", "N"}:
            estimated.add(day.start_s)
    if estimated:
        notes.append(f"days with estimated or substituted values: {len(estimated)}")
    return dict(sorted(channels.items()))


def _days(records: Iterable[Row]) -> list[_Day]:
    channel, days = None, list[_Day]()
    for row, cells in enumerate(records, 1):
        kind, *fields = [*cells, *[""] * 9]
        with naming(f"row {row}"):
            if kind == "200":
                channel = _channel(fields)
            elif kind == "300" and channel:
                days.append(_day(row, channel, fields))
            elif kind == "400" and days and days[-1].channel is channel:
                days[-1].flags |= _flags(fields, len(days[-1].values))
            elif kind in ("300", "400"):
                raise InputError(f"a {kind} record needs a {int(kind) - 100} record before it")
            elif kind not in ("100", "500", "900") and sum(map(bool, fields)) > 5:
                raise InputError(f'"{kind[:20]}" is no kind of record in NEM12')
    return days


def _channel(fields: Row) -> _Channel:
    nmi, configuration, _, suffix, _, serial, unit, minutes = fields[:8]
    if minutes not in ("1", "5", "10", "15", "30", "60"):
        raise InputError(f'"{minutes[:20]}" is no length of an interval')
    scale = 1.0
    if match := _UNIT.fullmatch(unit.lower()):
        unit, scale = "k" + match[2].replace("w", "W").replace("va", "VA"), _TO_KILO[match[1]]
    elif suffix[:1].upper() in _SUMS.values():
        raise InputError(f'"{unit[:20]}" is no unit of energy; {suffix[:20]} needs one such as kWh')
    listed = frozenset(re.findall("..", configuration.upper()))
    return _Channel(nmi, listed, suffix.upper(), serial, unit, scale, int(minutes))


def _day(row: int, channel: _Channel, fields: Row) -> _Day:
    count = 1440 // channel.minutes
    cells, (quality, _, _, updated) = fields[1 : count + 1], [*fields[count + 1 :], *[""] * 4][:4]
    numbers = all(map(_NUMBER.fullmatch, filter(None, cells)))
    if not (numbers and (quality[:1].isalpha() or (not quality and all(cells)))):
        raise InputError(f"needs {count} values of {channel.minutes} min, and then their quality")
    values = [float(cell.replace(",", ".") or nan) for cell in cells]
    return _Day(row, channel, _midnight_s(fields[0]), values, quality[:1].upper(), updated)


def _midnight_s(date: str) -> int:
    if re.fullmatch(r"(19|20|21)\d{6}", date):
        with suppress(ValueError):
            return int(datetime.strptime(date, "%Y%m%d").replace(tzinfo=UTC).timestamp())
    raise InputError(f'"{date[:20]}" is not a date like 20260301')


def _flags(fields: Row, count: int) -> dict[int, str]:
    first, last = (int(cell) if re.fullmatch(r"\d{1,4}", cell) else 0 for cell in fields[:2])
    if not 1 <= first <= last <= count:
        raise InputError(f"a 400 record needs a first and a last interval from 1 to {count}")
    return dict.fromkeys(range(first - 1, last), fields[2][:1].upper())
