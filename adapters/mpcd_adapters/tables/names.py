"""Headings and tags: the name in them, and the unit."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "utf_8"]
_CODE_PAGES += ["cp932", "gbk", "cp949"]
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_UNSEEN = dict.fromkeys([*range(0x200B, 0x2010), 0x2060, 0xFEFF, 0x1A])
_UNIT = re.compile(
    r"\S{1,6} ?/ ?\w{1,4}|[cm]?m|ft|feet|met(er|re)s?|(m|ft)\^?[3³]|[km]?l|[km]?gal|mg|%|hz|rpm"
    r"|[km]?wh?|hp|kvar?h?|m?bar|psi|kpa|mgd|mld|gpm|lps|cfs|cmh|°[cf]|deg ?[cf]",
    re.IGNORECASE,
)
_HOURS = r"hours?|hrs?|hs?|stunden?|heures?|horas?|or[ae]|uur|uren|timm?[ae]r?"
_ELECTRIC = re.compile(
    r"(?<![^\W\d_])(?P<per>per |pro )?"
    r"(?:(?P<prefix>[kq]u?ilo|mega|k|m)[- ]?)?"
    r"(?:(?P<real>watts?|vatios?|w)|(?P<reactive>vars?)|va|volt[- ]?amp(?:ere)?s?)"
    rf"(?:(?: ?[-·*.]| )?(?P<hours>{_HOURS}))?(?![^\W\d_])"
    r"(?P<hourly> ?(?:/|per ) ?(?:h|hr|hour)\b)?"
    r"(?P<other> ?/(?!int|hh|half|quarter)[a-z]| cost| price)?",
    re.IGNORECASE,
)
_RUN_TOGETHER = re.compile(
    r"(?i:k(?:w|var?)h(?:rs?|s)?)|[kK]W(?![a-z])|MWh|(?<=[a-z])(?:MW|Wh)(?![a-z])|(?=Kilo|Mega)"
)
"""A unit that is joined to other words, as in "TotalkWh" and "KWHDelivered"."""


def tidy(cell: str) -> str:
    """The cell without what a spreadsheet adds to keep a cell as text, and what cannot be seen."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell).translate(_FULL_WIDTH | _UNSEEN)
    cell = cell.strip()
    if cell.startswith(("=", '"', "'")):
        cell = re.sub(r'^=?"(.*)"$|^\'(.*?)\'?$', r"\1\2", cell).strip()
    return cell


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(as_symbol(cell.strip("[]() "))))


def split_unit(heading: str) -> tuple[str, str]:
    """ "tower [L/s]" is a name and a unit, but "Pump (north)" is a name."""
    match = re.fullmatch(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|[ ,_]\s*(\S+/\S+))", heading, re.DOTALL)
    if match and (unit := match[2] or match[3] or match[4]) and (match[2] or is_unit(unit)):
        return match[1], unit.strip()
    return heading, ""


def find(name: str, headings: Sequence[str]) -> list[int]:
    """The positions of the headings that fit best: exactly, or but for unit, case or spacing."""
    if exact := [i for i, heading in enumerate(headings) if heading == name]:
        return exact
    bare = [split_unit(heading)[0] for heading in headings]
    if exact := [i for i, heading in enumerate(bare) if heading == name]:
        return exact
    pairs = enumerate(zip(headings, bare, strict=True))
    return [i for i, pair in pairs if _spellings(name) & set(map(folded, pair))]


@lru_cache(maxsize=4096)
def _spellings(name: str) -> set[str]:
    """The name, and how it looks in a file of another code page that is read as Western."""
    encoded = [data for page in _CODE_PAGES if b"?" not in (data := name.encode(page, "replace"))]
    garbled = (data.decode(page, "replace") for data in encoded for page in ("cp1252", "latin_1"))
    return set(map(folded, [name, *garbled]))


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


def units_in(text: str) -> list[str]:
    """The units of electricity in a heading, as symbols. "Price per kWh" and "W/m2" have none."""
    text = " ".join(_RUN_TOGETHER.sub(r" \g<0> ", text).replace("_", " ").split())
    # Without a prefix, "W" and "Watts" could be part of a name, unless they end it.
    found = (
        match
        for match in _ELECTRIC.finditer(text)
        if not (match["per"] or match["other"])
        and (
            match["prefix"]
            or len(match["hours"] or "") > 1
            or (match["real"] and re.match(r"\W*$| ?[)\]]", text[match.end() :]))
        )
    )
    return list(dict.fromkeys(map(_symbol, found)))


def as_symbol(unit: str) -> str:
    """ "kWh" for "Kilowatt hours". Any other text stays as it is."""
    match = _ELECTRIC.fullmatch(unit)
    return _symbol(match) if match and match["real"] and not re.search("/|per", unit) else unit


def _symbol(match: re.Match[str]) -> str:
    prefix = "" if not match["prefix"] else "M" if match["prefix"][0] in "mM" else "k"
    stem = "W" if match["real"] else "VAr" if match["reactive"] else "VA"
    return prefix + stem + "h" * bool(match["hours"] and not match["hourly"])
