"""The history that operators read: alarms, hand-backs, overrides, starts and reloads."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from mpcd.control.override_book import override_in
from mpcd.service.status.latest import words
from mpcd.site.display import Display
from mpcd.site.overrides import Override
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record

KINDS = "alarm", "authority", "override", "site_file"
MOST_DAYS, MOST_EVENTS = 31, 2000


class Event(NamedTuple):
    time: datetime
    kind: str
    text: str
    author: str | None = None


def site_record(site: Site, before: Site | None, now: datetime) -> Record:
    """The record of a start, or of a reload and the sections that it has changed."""
    old = dict(before.file if before else site.file)
    keys = type(site.file).model_fields
    changed = [key for key in keys if repr(getattr(site.file, key)) != repr(old[key])]
    action = "reloaded" if before else "started"
    return Record(now, "site_file", "", {"action": action, "changed": ", ".join(changed)})


def history(site: Site, journal: Journal, now: datetime, days: float = 7) -> list[Event]:
    """The events of the last days, the newest first."""
    since = now - timedelta(days=days)
    told = {record.name: override_in(record) for record in journal.latest("override")}
    overrides = {override.id: override for override in site.overrides} | told
    events = [*_recorded(site, journal.read(KINDS, since, now)), *_timed(overrides.values())]
    inside = (event for event in events if since <= event.time <= now)
    return sorted(inside, key=lambda event: event.time)[::-1][:MOST_EVENTS]


def _recorded(site: Site, records: Iterable[Record]) -> Iterator[Event]:
    in_control = None
    for record in records:
        time, fields = record.time, record.fields
        if record.kind == "alarm":
            # A restart records again the alarms that it finds still active.
            if not fields["active"]:
                yield Event(time, "alarm_over", f"Over: {words(record)}")
            elif abs(fields.get("onset_s", time.timestamp()) - time.timestamp()) < 1:
                yield Event(time, "alarm", f"Alarm: {words(record)}")
        elif record.kind == "authority" and fields["in_control"] != in_control:
            if in_control := fields["in_control"]:
                yield Event(time, "control", "mpcd took control of the pumps")
            else:
                yield Event(time, "hand_back", f"The PLC got the pumps back: {fields['reason']}")
        elif record.kind == "override":
            yield Event(time, "override", _told(site, record), fields["by"])
        elif record.kind == "site_file" and fields["action"] == "started":
            in_control = None
            yield Event(time, "start", "mpcd started")
        elif record.kind == "site_file":
            changes = f"changes to {fields['changed']}" if fields["changed"] else "no change"
            yield Event(time, "reload", f"The site file was reloaded, with {changes}")


def _told(site: Site, record: Record) -> str:
    override = override_in(record)
    if override.withdrawn:
        return f"Override withdrawn: {override.text}"
    period = Display(site).period(override.begins, override.until)
    return f"Override made: {override.text}, {period} ({override.reason})"


def _timed(overrides: Iterable[Override]) -> Iterator[Event]:
    """The beginnings and ends of overrides, which have no record of their own."""
    for own in (own for own in overrides if own.begins < own.ends):
        if not own.made or own.made < own.begins:
            yield Event(own.begins, "override", f"Override began: {own.text}")
        if own.ends == own.until:
            yield Event(own.until, "override", f"Override ended: {own.text}")
