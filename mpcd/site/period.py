"""The period that --start, --until and --hours name, in a site's local time."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.profile import HOUR_S


def flag_time(flag: str, text: str, zone: ZoneInfo) -> datetime:
    """ISO 8601 to UTC. A repeated local time means its first pass."""
    subject = f'{flag}: "{text}"'
    try:
        time = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{subject} is not a time; write it like 2026-03-01T06:00") from None
    if not 1971 <= time.year <= 2200:
        raise InputError(f"{subject} is outside the years 1971 to 2200")
    if time.tzinfo:
        return time.astimezone(UTC)
    first, second = (time.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        raise InputError(f"{subject} does not exist in {zone.key}: the clocks skip that hour")
    return first


def start_time(text: str | None, site: Site, default: datetime) -> datetime:
    start = flag_time("--start", text, site.calendar.zone) if text else default
    return start.replace(second=0, microsecond=0)


def duration_s(hours: int | None, default_s: int, most_hours: int) -> int:
    if hours is not None and not 1 <= hours <= most_hours:
        raise InputError(f"--hours: must be from 1 to {most_hours}")
    return hours * HOUR_S if hours else min(default_s, most_hours * HOUR_S)
