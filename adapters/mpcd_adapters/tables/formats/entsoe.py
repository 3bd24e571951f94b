"""The XML documents of the ENTSO-E Transparency Platform."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from xml.etree.ElementTree import Element

from mpcd_adapters.tables.columns import Rows
from mpcd_adapters.tables.formats.xml import text_of, whole_number
from mpcd_models.errors import InputError

_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_CONTRACT, _DAY_AHEAD = "contract_MarketAgreement.type", "A01"
_EVERY_POINT = "A01"
"""The curve type that lists every position. In the others, a value holds until the next one."""


def rows(root: Element, picked: bool, notes: list[str]) -> Rows:
    """Unless the user has `picked` rows, only the main day-ahead auction's."""
    if not (found := root.findall("TimeSeries")):
        reason = " ".join(text_of(root, "Reason/text").split())[:200] or "it has no TimeSeries"
        raise InputError(f"ENTSO-E gives no values: {reason}")
    main = [
        series
        for series in found
        if text_of(series, _SEQUENCE) in ("", "1")
        and text_of(series, _CONTRACT) in ("", _DAY_AHEAD)
    ]
    if main and len(main) < len(found) and not picked:
        notes.append(
            'left out the auctions beside the main one; see them by --where "sequence id=2"'
        )
        found = main
    field = "quantity" if root.find(".//price.amount") is None else "price.amount"
    # As a long table, in which only the column of values is taken for numbers.
    yield "start", "value", "name", "unit", "area id", "sequence id", "resolution"
    for series in found:
        area, sequence = text_of(series, "in_Domain.mRID"), text_of(series, _SEQUENCE) or "1"
        about = field.partition(".")[0], _unit(series), area, sequence
        holds = text_of(series, "curveType") != _EVERY_POINT
        for period in series.findall("Period"):
            labels = *about, text_of(period, "resolution")
            yield from ((*point, *labels) for point in _points(period, field, holds))


def _unit(series: Element) -> str:
    currency, per, quantity = (
        text_of(series, f"{key}_Unit.name")
        for key in ("currency", "price_Measure", "quantity_Measure")
    )
    return f"{currency}/{per}".strip("/") or {"MAW": "MW"}.get(quantity, quantity)


def _points(period: Element, field: str, holds: bool) -> Iterator[tuple[str, str]]:
    start, end = (_time(text_of(period, f"timeInterval/{side}")) for side in ("start", "end"))
    resolution = text_of(period, "resolution")
    if not (match := re.fullmatch(r"PT([1-9]\d{0,2})([MH])", resolution)):
        raise InputError(f'has the resolution "{resolution[:20]}"; it needs one such as PT15M')
    step = timedelta(minutes=int(match[1]) * (60 if match[2] == "H" else 1))
    count = (end - start) // step
    values = {whole_number(p, "position"): text_of(p, field) for p in period.findall("Point")}
    for position in (position for position in values if not 1 <= position <= count):
        raise InputError(f"has a position {position} in a period of {count} from {start:%Y-%m-%d}")
    value = ""
    for i in range(count):
        value = values.get(i + 1, value if holds else "")
        yield (start + i * step).isoformat(), value


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = datetime(1, 1, 1, tzinfo=UTC)
    if not 1971 <= time.year <= 2200:
        raise InputError(f'has "{text[:40]}" for an end of a period; it needs an ISO 8601 time')
    return time.replace(tzinfo=time.tzinfo or UTC)
