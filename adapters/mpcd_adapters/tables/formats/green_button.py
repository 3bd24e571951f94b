"""Green Button, in which North American meters report: its XML (NAESB ESPI), an Atom feed whose
entries are tied together by their links, and Southern California Edison's CSV."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import isnan, nan
from statistics import median
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpcd_adapters.tables.columns import Row, Rows
from mpcd_adapters.tables.formats.registers import Run, summed, the_meter
from mpcd_adapters.tables.formats.xml import text_of, whole_number
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.names import units_in
from mpcd_adapters.tables.zones import fixed_zone, shown
from mpcd_models.errors import InputError
from mpcd_models.profile import HOUR_S

_UNITS = {72: "kWh", 38: "kW"}
"""By the code `uom`, which stands for Wh or W."""
_FLOWS = {0: "import", 1: "import", 4: "net", 19: "export"}
_ELECTRICITY = 0, 1, 2
"""Values of `commodity`."""
_RUNNING = 1, 2, 3, 9, 13, 14
"""The values of `accumulationBehaviour` with which a reading is a register's running total."""
_ONE_PHASE = 32, 33, 64, 65, 128, 129
_ESTIMATED = {"7", "8", "9", "10", "12"}
"""Values of `quality`."""
_LONGEST_S = 2 * HOUR_S
"""The longest reading that is kept, as at a change of the clocks. A longer one hides the load."""
_WITH_SUMMER_TIME = {-210: "St_Johns", -240: "Halifax", -300: "New_York", -360: "Chicago"}
_WITH_SUMMER_TIME |= {-420: "Denver", -480: "Los_Angeles", -540: "Anchorage"}
_EDISON = re.compile(r"(?i)energy\s+(consumption|delivered|received)\s+time period")


class _Reading(NamedTuple):
    start_s: int
    length_s: int
    value: float


class _Source(NamedTuple):
    """The readings of one ReadingType."""

    part: str
    """The phase, time of use or tier that it is limited to; empty for the whole."""
    running: bool
    runs: list[Run]


def rewritten(head: list[Row], records: Iterable[Row]) -> Rows | None:
    return _edisons(records) if any(_EDISON.fullmatch(row[0]) for row in head[:40]) else None


def _edisons(records: Iterable[Row]) -> Rows:
    """From a table for each day and direction."""
    name = unit = ""
    yield "start", "name", "value", "unit"
    for record in records:
        period, value, quality, *_ = *record, "", "", ""
        if heading := _EDISON.fullmatch(period):
            name = "export" if heading[1].lower() == "received" else "import"
            unit = "".join(units_in(value))
        elif name and period[:1].isdigit():
            yield period, name, "" if quality.lower() == "missing" else value, unit


def rows(root: Element, hints: Hints, notes: list[str]) -> Rows:
    for clock in root.findall(".//LocalTimeParameters")[:1]:
        minutes = whole_number(clock, "tzOffset") // 60
        place = whole_number(clock, "dstOffset", 0) and _WITH_SUMMER_TIME.get(minutes)
        yield [f"Time zone: {f'America/{place}' if place else shown(fixed_zone(minutes))}"]
    meters: dict[str, dict[Element, list[Element]]] = defaultdict(lambda: defaultdict(list))
    left_out = False
    for block, kind, meter in _blocks(root):
        if _unit(kind):
            meters[meter][kind].append(block)
        else:
            left_out = True
    if not meters:
        raise InputError("has no readings of electricity in Wh or W")
    if left_out:
        notes.append("left out the readings that are not of electricity in Wh or W")
    ids = {path.rpartition("/")[2]: path for path in meters}
    ids = ids if len(ids) == len(meters) else {path: path for path in meters}
    meter = the_meter(ids, "meter id", hints)
    yield "start", "name", "value", "unit", "meter id"
    for (name, unit), sources in _series(meters[ids[meter]], notes).items():
        steps = summed(name, unit, _registers(name, sources, notes), notes)
        yield from ((f"{start}Z", name, value, unit, meter) for start, value in steps)


def _unit(kind: Element) -> str:
    """Empty for other commodities, and for the sums of monthly peaks that some meters keep."""
    unit = _UNITS.get(whole_number(kind, "uom", 72), "")
    peaks = unit == "kW" and whole_number(kind, "accumulationBehaviour", 0) in (2, 3)
    return unit if whole_number(kind, "commodity", 0) in _ELECTRICITY and not peaks else ""


def _series(
    blocks: dict[Element, list[Element]], notes: list[str]
) -> dict[tuple[str, str], list[_Source]]:
    """By name and unit. `blocks` are by their ReadingType."""
    series, coarse = defaultdict(list), False
    for kind, own in blocks.items():
        unit, flow = _unit(kind), whole_number(kind, "flowDirection", 1)
        readings = [reading for block in own for reading in _readings(block, kind)]
        if running := unit == "kWh" and whole_number(kind, "accumulationBehaviour", 0) in _RUNNING:
            readings = list(_rises(readings, _FLOWS.get(flow) == "net", notes))
        else:
            readings = _with_lengths(readings, whole_number(kind, "intervalLength", 0))
        if not readings or median(reading.length_s for reading in readings) > HOUR_S:
            coarse |= bool(readings)
            continue
        if not -12 <= (exponent := whole_number(kind, "powerOfTenMultiplier", 0)) <= 12:
            raise InputError(f"has {exponent} for powerOfTenMultiplier; it needs -12 to 12")
        runs = [
            Run(start_s, length_s, [value * 10.0**exponent / 1000])
            for start_s, length_s, value in readings
            if length_s <= _LONGEST_S
        ]
        limits = [whole_number(kind, key, 0) for key in ("tou", "cpp", "consumptionTier")]
        phase = whole_number(kind, "phase", 0)
        part = f"phase {phase}" * (phase in _ONE_PHASE) + f"{limits}" * any(limits)
        name = _FLOWS.get(flow, f"direction {flow}") + " power" * (unit == "kW")
        series[name, unit].append(_Source(part, running, runs))
    if not series:
        raise InputError("has no intervals of 1 h or less; download its hourly or 15-minute data")
    if coarse:
        notes.append("left out the readings whose intervals are longer than 1 h")
    marks = [q.text or "" for own in blocks.values() for b in own for q in b.iter("quality")]
    if estimated := sum(mark.strip() in _ESTIMATED for mark in marks):
        notes.append(f"readings that are estimated, edited or questionable: {estimated}")
    return series


def _registers(name: str, sources: list[_Source], notes: list[str]) -> dict[str, list[Run]]:
    """The parts to add up. A whole stands for its parts, and intervals for a running total."""
    best = min((bool(source.part), source.running) for source in sources)
    kept = [source for source in sources if (bool(source.part), source.running) == best]
    if best[1]:
        notes.append(f'"{name}" is a running total, so each interval has its rise')
    phases = {source.part for source in kept if re.fullmatch(r"phase \d+", source.part)}
    registers: dict[str, list[Run]] = defaultdict(list)
    for source in kept:
        registers[source.part] += [run._replace(beside=phases) for run in source.runs]
    return registers


def _readings(block: Element, kind: Element) -> Iterator[_Reading]:
    """One without a time of its own follows the one before it."""
    start_s = whole_number(block, "interval/start", 0)
    for reading in block.iter("IntervalReading"):
        start_s = whole_number(reading, "timePeriod/start", start_s)
        length_s = whole_number(reading, "timePeriod/duration", -1)
        if length_s < 0:
            length_s = max(whole_number(kind, "intervalLength", 0), 0)
        if not 0 < start_s <= start_s + length_s < 2**33:
            raise InputError(f"has a reading at {start_s}; it needs seconds since 1970")
        value = whole_number(reading, "value") if text_of(reading, "value") else nan
        yield _Reading(start_s, length_s, value)
        start_s += length_s


def _with_lengths(readings: list[_Reading], usual_s: int) -> list[_Reading]:
    """A reading of no length joins another that starts with it, or else has the usual length."""
    instants = {r.start_s: r.value for r in readings if not r.length_s}
    timed = [r._replace(value=r.value + instants.get(r.start_s, 0)) for r in readings if r.length_s]
    alone = sorted(instants.keys() - {r.start_s for r in timed})
    usual_s = max(usual_s, 0) or min((b - a for a, b in pairwise(alone)), default=HOUR_S)
    return timed + [_Reading(start_s, usual_s, instants[start_s]) for start_s in alone]


def _rises(readings: list[_Reading], may_fall: bool, notes: list[str]) -> Iterator[_Reading]:
    """From one total to the next. Each is read at the end of its time period."""
    totals = sorted({(r.start_s + r.length_s, r.value) for r in readings if not isnan(r.value)})
    falls = 0
    for (from_s, before), (until_s, after) in pairwise(totals):
        if from_s == until_s:
            raise InputError(f"has two totals that differ at {from_s} s since 1970; remove one")
        rise, dial = after - before, 10 ** len(f"{before:.0f}")
        if rise < -0.9 * dial:  # the dial has rolled over
            rise += dial
        if rise < 0 and not may_fall:
            rise, falls = nan, falls + 1
        yield _Reading(from_s, until_s - from_s, rise)
    if falls:
        notes.append(f"intervals in which a running total falls, and so have no value: {falls}")


def _blocks(root: Element) -> Iterator[tuple[Element, Element, str]]:
    """Each with its ReadingType, and the path of its meter."""
    kinds = root.findall(".//ReadingType") or [Element("ReadingType")]
    entries = root.findall("entry")
    by_link = {_link(e, "self"): kind for e in entries for kind in e.findall("content/ReadingType")}
    owners: dict[str, tuple[list[Element], str]] = {}
    for entry in (entry for entry in entries if entry.find("content/MeterReading") is not None):
        links = [link.get("href", "") for link in entry.findall("link") if link.get("rel") != "up"]
        own = [by_link[link] for link in links if link in by_link]
        owners |= {link: (own, _link(entry, "self")) for link in links}
    for entry in entries or [root]:
        up = _link(entry, "up")
        path = (_link(entry, "self") or up).partition("/IntervalBlock")[0]
        own, reading = (up and owners.get(up)) or owners.get(path) or ([], path)
        for block in entry.iter("IntervalBlock"):
            if not own and len(kinds) > 1:
                raise InputError("has several reading types, and no link from a block to its own")
            meter = re.match(r".*UsagePoint/[^/]*", reading)
            yield block, (own or kinds)[0], meter[0] if meter else ""


def _link(entry: Element, relation: str) -> str:
    return next((e.get("href", "") for e in entry.findall("link") if e.get("rel") == relation), "")
