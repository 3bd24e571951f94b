"""A calendar from the names of a time zone and a country."""

from collections.abc import Sequence
from datetime import date
from zoneinfo import ZoneInfo, available_timezones

from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError, suggest


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = available_timezones()
        cities = [zone for zone in zones if zone.lower().endswith(f"/{name.lower()}")]
        mend = suggest(cities[0] if cities else name, zones)
        mend = mend if mend.startswith("did") else 'use a name such as "Europe/Rome"'
        raise InputError(f'unknown time zone "{name}"; {mend}') from None
    return name


def calendar_of(timezone: str, country: str | None, extra: Sequence[date] = ()) -> Calendar:
    zone = ZoneInfo(known_zone(timezone))
    if not country:
        return Calendar(zone, frozenset(extra))
    import holidays  # slow to import, and many sites name none

    code, _, region = country.upper().partition("-")
    try:
        days = holidays.country_holidays(code, subdiv=region or None)
    except NotImplementedError:
        mend = 'use an ISO country code such as "IT", or one with a region such as "US-CA"'
        raise InputError(f'"{country}" is not known; {mend}') from None
    days.update(dict.fromkeys(extra, "site holiday"))
    return Calendar(zone, days)
