"""From what an operator has typed, as flags or as JSON, to an override that the site can follow."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from mpcd.site.errors import errors_at
from mpcd.site.fields import KeyProblem
from mpcd.site.overrides import FORMS, Override, OverrideRow
from mpcd.site.period import flag_time
from mpcd.site.site import Site
from mpcd_adapters.units import Kind, quantity
from mpcd_models.errors import InputError
from mpcd_models.profile import DAY_S

FURTHEST_DAYS = 366
_KINDS = {"extra_flow": "extra_demand"}
"""The kind of override of each flag that has another name."""


def flag_seconds(flag: str, text: object, default_s: int = 0) -> int:
    """The duration that a flag gives, rounded to the minute."""
    with errors_at(flag):
        seconds = 60 * round(quantity(text, Kind.DURATION)[0] / 60) if text else default_s
    if not 0 <= seconds <= FURTHEST_DAYS * DAY_S:
        raise InputError(f"{flag}: must be from 0 to {FURTHEST_DAYS} days")
    return seconds


def period(
    site: Site, now: datetime, given: Mapping[str, object], prefix: str = ""
) -> tuple[datetime, datetime]:
    """An override's ends, from `from` and `until` or `for`. Errors put `prefix` before a key."""

    def time(key: str) -> datetime:
        return flag_time(prefix + key, str(given[key]), site.calendar.zone)

    begins = (time("from") if given.get("from") else now).replace(second=0, microsecond=0)
    if bool(given.get("until")) == bool(given.get("for")):
        raise InputError(f'give its end, either by {prefix}until or by {prefix}for, such as "3 h"')
    lasting = timedelta(seconds=flag_seconds(f"{prefix}for", given.get("for")))
    until = time("until") if given.get("until") else begins + lasting
    if until < max(begins, now - timedelta(seconds=now.second + 1)) + timedelta(minutes=1):
        raise InputError("it must end after it begins, and later than now")
    if begins < now - timedelta(days=1) or until > now + timedelta(days=FURTHEST_DAYS):
        raise InputError(f"it must lie between a day ago and {FURTHEST_DAYS} days from now")
    return begins, until


def _checked(site: Site, row: Mapping[str, object], begins: datetime, until: datetime) -> Override:
    """The override that a row states. Raises `KeyProblem` if the site cannot follow it."""
    parsed = OverrideRow.parsed({**row, "from": begins, "until": until})
    override = parsed.build(site.calendar.zone)
    override.check(site.file)
    return override


def from_json(site: Site, now: datetime, given: Mapping[str, object], author: str) -> Override:
    """The keys are those of `[[overrides]]`, with `for` in place of `until` if wished."""
    row = {key: value for key, value in given.items() if key != "for"} | {"author": author}
    try:
        return _checked(site, row, *period(site, now, given))
    except KeyProblem as error:
        raise InputError(f"{error.key}: {error}") from None


def from_flags(
    site: Site,
    given: Mapping[str, Sequence[str] | None],
    begins: datetime,
    until: datetime,
    reason: str = "",
    author: str = "",
) -> Iterator[Override]:
    """Each value of a flag is a name, an amount, or NAME=AMOUNT."""
    for flag, items in given.items():
        kind = _KINDS.get(flag, flag)
        for item in items or ():
            name, _, amount = item.rpartition("=") if FORMS[kind].units else (item, "", "")
            row: dict[str, object] = {"kind": kind, "applies_to": name or [], "amount": amount}
            try:
                yield _checked(site, row | {"reason": reason, "author": author}, begins, until)
            except KeyProblem as error:
                key = "reason" if error.path == ("reason",) else flag.replace("_", "-")
                raise InputError(f"--{key}: {error}") from None
