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


@dataclass(frozen=True)
class Hints:
    """From --date-order, --decimal and --sheet. None leaves it to the file."""

    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    sheet: str | None = None
