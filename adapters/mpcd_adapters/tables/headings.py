"""What a column is for, as far as its heading tells."""

import re
from collections.abc import Callable

from mpcd_adapters.tables.hints import StampedAt

Test = Callable[[str], object]


def headed(pattern: str) -> Test:
    """A test of whether a heading fits the pattern, ignoring case, spaces and punctuation."""
    return lambda heading: re.fullmatch(pattern, re.sub(r"[\W_]", "", heading), re.IGNORECASE)


TIME = headed(
    r".*(time|date|datum|zeit|stamp|fecha|hora|hour|heure|tijd|epoch|utc|gmt).*|mtu.*|data|ts?|day|"
)
HOUR = headed(
    r"time(ofday)?|h[rebo]|(delivery|opr|trading)?(hours?|hr)(end(ing)?|begin(ning)?)?|hhmm"
    r"|(uhr)?zeit|stunde|heure|h?ora|uur|tijd"
)
PERIOD = headed(r"(settlement|trading|delivery)?(period[oe]?|interval)(no|number)?|sp|halfhour")
PART_OF_HOUR = headed(r"(delivery|opr)?(interval|quarter)")
AFTER_CLOCK = headed(r"ampm|(utc|tz)?offset|tz|timezone")
DATE_PARTS = [headed(p) for p in ("year|jahr|yyyy", "month|monat", "day|tag", "hour", "min(ute)?")]
TAG = headed(
    r"(tag|point|item|var(iable)?|signal|sensor|series|channel|parameter|node|meter)(name|id|path)?"
    r"|(value|full)?name|(value)?id|field|messstelle"
)
ID = headed(r".+id|id|.*(meter|account|serial)(no|number)")
VALUE = headed(
    r"v|val|(var|tag|real|float|numeric|iptrend)?value(asreal)?|reading|(mess)?wert|valeur|valore?"
    r"|waarde"
)
TYPED_VALUES = [
    headed(rf"(?:{types})val(ue)?|val(ue)?(as)?(?:{types})")
    for types in (
        "float|real|double|num(eric)?|analog",
        "int(eger)?|long|bool(ean)?|digital|discrete",
    )
]
TEXT_VALUE = headed(r"(str(ing)?|text)val(ue)?|val(ue)?(as)?(str(ing)?|text)")
"""Some historians keep a column for each type of value: real, whole, and text."""
QUALITY_WORDS = r"(opc|data)?(quality|qualit[äaéà]t?|qual|calidad)(code|flag|desc)?"
QUALITIES = [
    headed(pattern)
    for pattern in ("opcquality|dataintegrity", QUALITY_WORDS, "q|status(code)?|flag|validity")
]
"""The headings of a long table's column of quality, the surest first."""
IGNITION_QUALITY = headed("dataintegrity")
UNIT = headed(r"(eng(ineering)?)?units?|unitofmeasure(ment)?|uom|eu|einheit|unité|unidad")
REMARK = headed(r"notes?|remarks?|comments?|description|address")
MONEY = headed(r".*(cost|price|charge|amount|kosten|preis).*")

_STARTS = {"start", "starting", "begin", "beginning", "from", "von", "début", "inicio", "hb"}
_ENDS = {"end", "ending", "ended", "ends", "to", "until", "till", "bis", "ende", "fin", "he"}
_RUN_TOGETHER = {
    StampedAt.START: headed(r"(interval|period|hour)?(start|begin).*"),
    StampedAt.END: headed(r"(interval|period|hour)?end(ing|time|date).*|(interval|period|hour)end"),
}
_NEW_WORD = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})"


def words_of(heading: str) -> list[str]:
    """The words in lower case. "HourUTC" and "hour_utc" have two each."""
    return re.findall(r"[^\W\d_]+", re.sub(_NEW_WORD, " ", heading).lower())


def stamped_at(heading: str) -> StampedAt | None:
    words = set(words_of(heading))
    for side, own in ((StampedAt.START, _STARTS), (StampedAt.END, _ENDS)):
        if words & own or _RUN_TOGETHER[side](heading):
            return side
    return None
