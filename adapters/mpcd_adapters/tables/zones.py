"""Time zones as headings, titles and people name them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mpcd_adapters.tables.headings import words_of
from mpcd_models.errors import InputError

_OFFSETS_H = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1.0}
_OFFSETS_H |= {"cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4}
_OFFSETS_H |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "awst": 8}
_OFFSETS_H |= {"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_OFFSETS_H |= {"jst": 9, "kst": 9}
_CHANGING = {
    name: zone
    for zone, names in {
        "Europe/London": "bst",
        "Europe/Lisbon": "wet west",
        "Europe/Brussels": "cet cest mez mesz",
        "Europe/Athens": "eet eest",
        "America/New_York": "edt ept et",
        "America/Chicago": "cdt cpt ct",
        "America/Denver": "mdt mpt mt",
        "America/Los_Angeles": "pdt ppt pt",
        "Australia/Sydney": "aedt",
        "Australia/Adelaide": "acdt",
        "Pacific/Auckland": "nzdt nzt",
    }.items()
    for name in names.split()
}
"""In a heading, these names stand for a clock that has summer time."""
_WINTER_NAMES = "wet", "cet", "mez", "eet"
_UNEVEN = {210: "Asia/Tehran", 270: "Asia/Kabul", 330: "Asia/Kolkata", 345: "Asia/Kathmandu"}
_UNEVEN |= {390: "Asia/Yangon", 570: "Australia/Darwin"}
OFFSET = r"([-+\u2212])(\d\d?)(?::?(\d\d))?(?!\d)"


class NamedZone(NamedTuple):
    zone: ZoneInfo
    certain: bool
    """False for an abbreviation, which yields to the zone that the user gives."""
    winter: ZoneInfo | None = None
    """What the name means in a file that has values in the hour that `zone` skips."""


def fixed_zone(offset_min: float) -> ZoneInfo:
    hours, minutes = divmod(round(offset_min), 60)
    if not minutes and -12 <= hours <= 14:
        return ZoneInfo(f"Etc/GMT{-hours:+}" if hours else "UTC")
    if offset_min not in _UNEVEN:
        raise InputError(f"no time zone keeps {offset_min / 60:+g} h from UTC all year")
    return ZoneInfo(_UNEVEN[round(offset_min)])


def shown(zone: ZoneInfo) -> str:
    """ "Etc/GMT-10" is UTC+10, which nobody would guess."""
    match = re.fullmatch(r"Etc/GMT([-+]\d+)", zone.key)
    return f"UTC{-int(match[1]):+}" if match else zone.key


def given_zone(name: str) -> ZoneInfo:
    """The zone that a flag or a key names: "Europe/Rome", or an offset such as "UTC+1"."""
    if match := re.fullmatch(rf"(?i)(?:utc|gmt)?{OFFSET}", name.replace(" ", "")):
        return fixed_zone(_minutes(match))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        mend = 'use a name such as "Europe/Rome", or "UTC+1" for one offset all year'
        raise InputError(f'unknown time zone "{name}"; {mend}') from None


def offset_min(name: str, site: ZoneInfo) -> int | None:
    """Of "+01:00" or an abbreviation in lower case. The site's come first: CST is also China's."""
    if match := re.fullmatch(OFFSET, name):
        return _minutes(match) if abs(_minutes(match)) <= 14 * 60 else None
    hours = _OFFSETS_H.get(name)
    return dict(_seasons(site)).get(name, None if hours is None else round(hours * 60))


def zone_in(texts: Sequence[str], site: ZoneInfo) -> NamedZone | None:
    return next(filter(None, (_zone_in(text, site) for text in texts)), None)


def _zone_in(text: str, site: ZoneInfo) -> NamedZone | None:
    if place := re.search(r"[A-Z][a-z]+/[A-Z][\w/]+", text):
        with suppress(KeyError, ValueError, OSError):
            return NamedZone(ZoneInfo(place[0]), True)
    if match := re.search(rf"(?i)(?:utc|gmt){OFFSET}(\)[a-z])?", text.replace(" ", "")):
        # Windows writes "(UTC+01:00) Amsterdam" for a zone that has summer time.
        if match[4] and _minutes(match) == min(offset for _, offset in _seasons(site)):
            return NamedZone(site, False)
        return NamedZone(fixed_zone(_minutes(match)), True)
    # "et" and "est" are also French.
    words = [w for w in words_of(text) if len(w) > 2 or re.search(rf"\b{w.upper()}\W*$", text)]
    for word in sorted(set(words) & _CHANGING.keys(), key=_WINTER_NAMES.__contains__):
        winter = fixed_zone(60 * _OFFSETS_H[word]) if word in _WINTER_NAMES else None
        own = word in dict(_seasons(site))
        return NamedZone(site if own else ZoneInfo(_CHANGING[word]), False, winter)
    if any(re.fullmatch(r"utc.*|.*utc|.*gmt", word) for word in words):
        return NamedZone(ZoneInfo("UTC"), True)
    offsets = (offset_min(word, site) for word in words if word in _OFFSETS_H and len(word) > 2)
    return next((NamedZone(fixed_zone(m), False) for m in offsets if m is not None), None)


def _minutes(match: re.Match[str]) -> int:
    return (1 if match[1] == "+" else -1) * (60 * int(match[2]) + int(match[3] or 0))


def _seasons(zone: ZoneInfo) -> Iterator[tuple[str, int]]:
    """The name and offset of its clock in January and in July."""
    for time in (datetime(2025, month, 1, tzinfo=zone) for month in (1, 7)):
        yield (
            (time.tzname() or "").lower(),
            (time.utcoffset() or timedelta()) // timedelta(minutes=1),
        )
