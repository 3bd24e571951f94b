"""Green Button's XML (NAESB ESPI): an Atom feed whose entries are tied together by their links."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from mpcd_adapters.tables.formats.xml import text_of, whole_number
from mpcd_adapters.tables.zones import fixed_zone, shown
from mpcd_models.errors import InputError

_UNITS = {72: "kWh", 38: "kW"}
"""By `uom`, which is Wh or W."""
_FLOWS = {1: "import", 4: "net", 19: "export"}
_WITH_SUMMER_TIME = {-210: "St_Johns", -240: "Halifax", -300: "New_York", -360: "Chicago"}
_WITH_SUMMER_TIME |= {-420: "Denver", -480: "Los_Angeles", -540: "Anchorage"}


def rows(root: Element, notes: list[str]) -> Iterator[Sequence[str]]:
    for clock in root.findall(".//LocalTimeParameters")[:1]:
        minutes = whole_number(clock, "tzOffset") // 60
        place = whole_number(clock, "dstOffset", 0) and _WITH_SUMMER_TIME.get(minutes)
        yield [f"Time zone: {f'America/{place}' if place else shown(fixed_zone(minutes))}"]
    yield "start", "name", "value", "unit", "meter id"
    left_out = 0
    for block, kind, meter in _blocks(root):
        if not (unit := _UNITS.get(whole_number(kind, "uom", 72))):
            left_out += 1
            continue
        name = _FLOWS.get(whole_number(kind, "flowDirection", 1), "other")
        name += " power" * (unit == "kW")
        exponent = whole_number(kind, "powerOfTenMultiplier", 0) - 3
        for reading in block.iter("IntervalReading"):
            start_s = whole_number(reading, "timePeriod/start")
            if not 0 < start_s < 2**33:
                raise InputError(f"has a reading at {start_s}; it needs seconds since 1970")
            value = text_of(reading, "value") and f"{whole_number(reading, 'value')}e{exponent}"
            yield datetime.fromtimestamp(start_s, UTC).isoformat(), name, value, unit, meter
    if left_out:
        notes.append("left out the readings that are not of electricity in Wh or W")


def _blocks(root: Element) -> Iterator[tuple[Element, Element, str]]:
    """Each with its ReadingType, and the id of its meter."""
    kinds = root.findall(".//ReadingType") or [Element("ReadingType")]
    by_link, related = {}, {}
    for entry in root.findall("entry"):
        if (kind := entry.find("content/ReadingType")) is not None:
            by_link[_link(entry, "self")] = kind
        elif entry.find("content/MeterReading") is not None:
            related[_link(entry, "self")] = [link.get("href") for link in entry.findall("link")]
    for entry in root.findall("entry") or [root]:
        reading = (_link(entry, "self") or _link(entry, "up")).partition("/IntervalBlock")[0]
        own = [by_link[link] for link in related.get(reading, ()) if link in by_link]
        for block in entry.iter("IntervalBlock"):
            if not own and len(kinds) > 1:
                raise InputError("has several reading types, and no link from a block to its own")
            meter = reading.partition("/UsagePoint/")[2].partition("/")[0]
            yield block, (own or kinds)[0], meter


def _link(entry: Element, relation: str) -> str:
    return next((e.get("href", "") for e in entry.findall("link") if e.get("rel") == relation), "")
