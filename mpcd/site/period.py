"""The times that --start and --until are given."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from mpcd_models.errors import InputError


def flag_time(flag: str, text: str, zone: ZoneInfo) -> datetime:
    """ISO 8601 to UTC. A repeated local time means its first pass."""
    try:
        time = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f'{flag}: "{text}" is not a time; write it like 2026-03-01T06:00'
        ) from None
    if not 1971 <= time.year <= 2200:
        raise InputError(f'{flag}: "{text}" is outside the years 1971 to 2200')
    if time.tzinfo:
        return time.astimezone(UTC)
    first, second = (time.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        raise InputError(
            f'{flag}: "{text}" does not exist in {zone.key}: the clocks skip that hour'
        )
    return first
