"""What a file cannot always tell about itself."""

from dataclasses import dataclass
from enum import StrEnum


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class StampedAt(StrEnum):
    START = "start"
    END = "end"


@dataclass(frozen=True)
class Hints:
    """What the user says of a table, by the flags of the same names. None leaves it to the file."""

    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    sheet: str | None = None
    file_timezone: str | None = None
    stamps: StampedAt | None = None
    where: list[str] | None = None
    """Each is COLUMN=VALUE, or a value that any column may hold."""
