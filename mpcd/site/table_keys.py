"""The keys that tell the reader of tables what a file cannot."""

import json
import re
from dataclasses import replace
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from mpcd.site.fields import Section
from mpcd_adapters.tables.hints import DateOrder, Decimal, Hints, StampedAt
from mpcd_adapters.tables.zones import given_zone


def _by_column(where: object) -> object:
    """A bare value may be in any column."""
    return {"": where} if isinstance(where, str | int) else where


class TableKeys(Section):
    timezone: Annotated[str, AfterValidator(lambda name: given_zone(name).key)] | None = None
    stamps: StampedAt | None = None
    where: Annotated[dict[str, str | int], BeforeValidator(_by_column)] = {}
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    sheet: str | None = None

    def hints(self, flags: Hints | None = None) -> Hints:
        where = [f"{column}={value}" for column, value in self.where.items()]
        own = Hints(self.date_order, self.decimal, self.sheet, self.timezone, self.stamps, where)
        return replace(own, **{k: v for k, v in vars(flags or Hints()).items() if v})


def as_keys(message: str) -> str:
    """A message of the table reader, with the site file's keys in place of the flags it names."""

    def where(match: re.Match[str]) -> str:
        heading, value = (json.dumps(text, ensure_ascii=False) for text in match.groups())
        return f"where = {{ {heading} = {value} }}"

    message = re.sub(r'--where "([^=]*)=([^"]*)"', where, message)
    message = re.sub(r"--stamps (start|end)", r'stamps = "\1"', message)
    message = message.replace("--file-timezone", "timezone").replace("--date-order", "date_order")
    return re.sub(r"--(?=decimal|sheet|where)", "", message)
