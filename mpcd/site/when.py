"""Days, hours and seasons, as a tariff sheet spells them."""

import re
from collections.abc import Iterator
from datetime import date
from typing import Annotated

from pydantic import BeforeValidator, Field

from mpcd.site.fields import Section
from mpcd_models.errors import InputError
from mpcd_models.windows import ALL_DAY, ALL_YEAR, EVERY_DAY, HOLIDAY, Window

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "holidays")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DASH = r"\s*[-\N{EN DASH}]\s*"


def _named(word: str, names: tuple[str, ...], example: str) -> int:
    for i, name in enumerate(names):
        if len(word) >= 3 and name.startswith(word.lower()):
            return i
    raise InputError(f'cannot read "{word}"; write it like {example}')


def _day(word: object) -> int:
    return _named(str(word).strip(), _DAYS, '"Mon-Fri" or "Sat,Sun,Hol"')


def _days(text: object) -> Iterator[int]:
    for part in text if isinstance(text, list) else str(text).split(","):
        first, *rest = map(_day, re.split(_DASH, str(part), maxsplit=1))
        if rest and HOLIDAY in (first, *rest):
            raise InputError('"Hol" cannot be part of a range; write it like "Sat-Sun,Hol"')
        yield from ((first + i) % 7 for i in range((rest[0] - first) % 7 + 1)) if rest else [first]


def _hours(text: object) -> tuple[int, int]:
    clock = r"(\d{1,2}):([0-5]\d)"
    if match := re.fullmatch(clock + _DASH + clock, str(text).strip()):
        begin, end = (int(match[i]) * 60 + int(match[i + 1]) for i in (1, 3))
        if begin < ALL_DAY[1] and end <= ALL_DAY[1] and begin != end:
            return begin, end or ALL_DAY[1]
    raise InputError(f'cannot read "{text}"; write it like "06:00-22:00" or "22:00-06:00"')


def _time_of_day(text: object) -> int:
    if match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(text).strip()):
        return int(match[1]) * 60 + int(match[2])
    raise InputError(f'cannot read "{text}"; write it like "06:00"')


def _season(text: object) -> tuple[int, int]:
    example = '"Jun-Sep" or "Nov 15-Mar 31"'

    def day_of_year(end: str, default: int) -> int:
        word, _, day = end.strip().partition(" ")
        month = _named(word, _MONTHS, example) + 1
        try:
            return month * 100 + (date(2000, month, int(day)).day if day else default)
        except ValueError:
            raise InputError(f'"{end}" is not a date; write it like {example}') from None

    ends = re.split(_DASH, str(text), maxsplit=1)
    return day_of_year(ends[0], 1), day_of_year(ends[-1], 31)


Month = Annotated[int, BeforeValidator(lambda word: _named(str(word), _MONTHS, '"Apr"') + 1)]
Weekday = Annotated[int, Field(lt=HOLIDAY), BeforeValidator(_day)]


class When(Section):
    days: Annotated[frozenset[int], BeforeValidator(lambda text: set(_days(text)))] = EVERY_DAY
    hours: Annotated[tuple[int, int], BeforeValidator(_hours)] = ALL_DAY
    season: Annotated[tuple[int, int], BeforeValidator(_season)] = ALL_YEAR

    @property
    def window(self) -> Window:
        return Window(self.days, self.hours, self.season)

    @property
    def names_holidays(self) -> bool:
        return "days" in self.model_fields_set and HOLIDAY in self.days


KindOfDay = Annotated[int, BeforeValidator(_day)]
TimeOfDay = Annotated[int, BeforeValidator(_time_of_day)]
"""In minutes from midnight."""
