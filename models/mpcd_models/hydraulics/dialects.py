"""An .inp file as other tools write it, made into one that EPANET 2.3 reads as it was meant.

Lines keep their numbers, so that EPANET's complaints still point to the user's own.
"""

import codecs
import re
from difflib import get_close_matches

from charset_normalizer import from_bytes

from mpcd_models.errors import InputError

_SECTIONS = re.findall(
    r"\w+",
    "TITLE JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES CONTROLS RULES DEMANDS SOURCES EMITTERS"
    " LEAKAGE PATTERNS CURVES QUALITY STATUS ROUGHNESS ENERGY REACTIONS MIXING REPORT TIMES OPTIONS"
    " COORDINATES VERTICES LABELS BACKDROP TAGS END",
)
# EPANET knows a keyword by its first letters.
_KEYWORDS = {
    "OPTIONS": "UNIT|PRESSURE|HEADL|HYDR|QUAL|MAP|VERI|UNBA|PATT|DEMAND|BACKFLOW|SEGM|SPEC|EMIT"
    "|MINI|REQ|TOLER|DIFF|DAMPLIMIT|FLOWCHANGE|HEADERROR|VISC|TRIAL|ACCU|HTOL|QTOL|RQTOL"
    "|CHECKFREQ|MAXCHECK",
    "TIMES": r"DURA|HYDR|QUAL|RULE|MINI|PATT|REPO|STAT|STAR\S* (CLOCK|TIME|\d)",
    "REACTIONS": r"(ORDER|GLOB)\S* (BULK|WALL|TANK)|BULK|WALL|TANK|LIMIT|ROUG",
    "ENERGY": r"GLOB\S* (PRICE|PATT|EFFI)|PUMP|DEMAN",
    "REPORT": "PAGE|STATUS|SUMM|MESS|ENER|NODE|LINK|FILE|ELEV|DEMAND|HEAD|PRESSURE|QUAL|LENG|DIAM"
    "|FLOW|VELO|STATE|SETT|REACT|F-FA",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1255)), "cp932", "gb2312", "big5", "euc_kr"]


def as_bytes(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The file with plain line ends, and its encoding: the one given, or else a guess.

    The bytes are not transcoded, because EPANET limits the length of ids and lines in bytes.
    """
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data, encoding = data.decode("utf-16", errors="replace").encode(), None
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data.partition(b"[END]")[0]:
        raise InputError("not a text file; in EPANET, use File > Export > Network")
    try:
        data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise InputError(f"is not in {encoding}; correct network.encoding") from None
        words = b" ".join(dict.fromkeys(word for word in data.split() if not word.isascii()))
        guesses = from_bytes(words, cp_isolation=_CODE_PAGES, threshold=1)
        # A few names often read well in several code pages. The Western one is the likeliest.
        western = ("cp1252" for g in guesses if "cp1252" in g.could_be_from_charset and not g.chaos)
        return data, [*western, *(guess.encoding for guess in guesses), "latin-1"][0]
    return data, encoding or "utf-8"


def standard(inp: bytes, continue_unbalanced: bool) -> tuple[bytes, list[str]]:
    """The file in EPANET 2.3's own form, and notes on what was changed."""
    lines, added, section = inp.decode("latin-1").split("\n"), list[str](), "TITLE"
    skipped: dict[str, None] = {}
    old_pumps = 0
    for i, line in enumerate(lines):
        if not (words := re.findall(r'"[^"]*"|[^ \t]+', line.partition(";")[0])):
            continue
        if words[0].startswith("["):
            if (section := _section(words[0], i)) == "END":
                lines = lines[:i]
                break
            lines[i] = f"[{section}]" if section in _SECTIONS else f";{line}"
        elif section not in _SECTIONS:
            lines[i], skipped[f"the section [{section[:30]}]"] = f";{line}", None
        elif section in _KEYWORDS and not re.match(_KEYWORDS[section], " ".join(words).upper()):
            keyword = " ".join(word for word in words[:2] if word[0].isalpha()) or words[0]
            lines[i], skipped[f'"{keyword[:30]}" in [{section}]'] = f";{line}", None
        elif section == "PUMPS" and len(words) > 3 and re.match(r"[\d.]", words[3]):
            old_pumps += 1
            keywords, curve = _old_pump(words[3:], f"mpcd-pump-{old_pumps}", i)
            lines[i], added = " ".join([*words[:3], keywords]), added + curve
    added += ["[OPTIONS]", "Unbalanced Continue 10"] * continue_unbalanced
    notes = []
    if skipped:
        notes.append(f"EPANET does not know these, so they are skipped: {_some(list(skipped))}")
    if old_pumps:
        notes.append(f"pump curves in the form of EPANET 1 were converted: {old_pumps}")
    return "\n".join([*lines, *added, "[END]", ""]).encode("latin-1"), notes


def _section(word: str, line: int) -> str:
    name = word.upper().strip("[").partition("]")[0]
    if own := [s for s in _SECTIONS if s == name or (len(name) > 3 and s.startswith(name))]:
        return str(own[0])
    # To skip a mistyped [CONTROLS] would change the model.
    if "_" not in name and (near := get_close_matches(name, _SECTIONS, 1, 0.85)):
        raise InputError(f"line {line + 1}: unknown section {word[:30]}; did you mean [{near[0]}]?")
    return name


def _old_pump(numbers: list[str], name: str, line: int) -> tuple[str, list[str]]:
    """The keywords and the curve for a pump line of EPANET 1.

    Its numbers are a power; a head and its flow; or the head at no flow and two such pairs.
    """
    match numbers:
        case [power]:
            return f"POWER {power}", []
        case [head, flow]:
            points = [(flow, head)]
        case [shutoff, head, flow, low_head, high_flow, *_]:
            points = [("0", shutoff), (flow, head), (high_flow, low_head)]
        case _:
            raise InputError(f"line {line + 1}: cannot read this pump; write HEAD and a curve's id")
    return f"HEAD {name}", ["[CURVES]", *(f"{name} {flow} {head}" for flow, head in points)]


def _some(things: list[str]) -> str:
    return ", ".join(things[:6]) + f" and {len(things) - 6} more" * (len(things) > 6)
