"""Making, withdrawing and listing overrides, for the command and the console alike."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any

from mpcd.control.override_book import record_of
from mpcd.site.overrides import Override
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError

MOST_STANDING = 200


def standing(site: Site, now: datetime) -> list[Override]:
    """The overrides that are in force or to come, by when they begin."""
    return sorted((o for o in site.overrides if now < o.ends), key=lambda o: o.begins)


def as_json(site: Site, override: Override, now: datetime) -> dict[str, Any]:
    zone = site.calendar.zone
    return {
        "id": override.id,
        "text": override.text,
        **override.definition,
        "from": override.begins.astimezone(zone).isoformat(),
        "until": override.until.astimezone(zone).isoformat(),
        "in_force": override.in_force(now),
        "in_site_file": override.made is None,
    }


def making(site: Site, override: Override, now: datetime) -> Record:
    if not override.reason:
        raise InputError("give a reason, so that the next shift knows why")
    if sum(bool(own.made) for own in standing(site, now)) >= MOST_STANDING:
        raise InputError(f"{MOST_STANDING} overrides stand already; withdraw some first")
    return record_of(override, "made", override.author, now)


def withdrawal(site: Site, override_id: str, by: str, now: datetime) -> Record:
    for override in standing(site, now):
        if override.id == override_id:
            return record_of(override, "withdrawn", by, now)
    raise InputError(f'no override that is in force or to come has the id "{override_id}"')


@contextmanager
def journal_for_writing(site: Site) -> Iterator[Journal]:
    """The daemon's journal. The right to write in its folder is the only login needed."""
    path, service_path = site.journal_path, site.service_journal_path
    path = service_path if service_path and not path.exists() else path
    if not os.access(path.parent, os.W_OK):
        mend = "run it as root or as the daemon's user, once the daemon has been started"
        raise InputError(f"{path.parent}: an override needs the right to write there; {mend}")
    with closing(Journal(path)) as journal:
        yield journal
        if not journal.writable:
            raise InputError(f"{path}: nothing was recorded: {journal.trouble}")
