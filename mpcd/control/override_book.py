"""The overrides in the journal: making and withdrawing them, and those that a controller obeys."""

import json
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from mpcd.control.alarms import Alarms
from mpcd.site.override_rules import OverrideRules
from mpcd.site.overrides import Override, OverrideRow
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError

KIND = "override"
REMEMBERED = timedelta(hours=12)
"""After its end, an override still explains the last steps' readings, and is marked on charts."""


def record_of(override: Override, action: str, by: str, now: datetime) -> Record:
    """`action` is "made" or "withdrawn". The last record of an override holds all of its state."""
    made = now if action == "made" else override.made
    fields = {
        "action": action,
        "by": by,
        "text": override.text,
        "definition": json.dumps(override.definition),
        "made_s": made and made.timestamp(),
    }
    return Record(now, KIND, override.id, fields)


@lru_cache(maxsize=4096)
def _defined(definition: str, made_s: float | None, withdrawn: datetime | None) -> Override:
    override = OverrideRow.model_validate(json.loads(definition)).build(ZoneInfo("UTC"))
    made = datetime.fromtimestamp(made_s, UTC) if made_s else None
    return replace(override, made=made, withdrawn=withdrawn)


def override_in(record: Record) -> Override:
    withdrawn = record.time if record.fields["action"] == "withdrawn" else None
    return _defined(record.fields["definition"], record.fields["made_s"], withdrawn)


def unusable(site: Site, override: Override) -> str:
    """Why an override cannot be followed, as when its pump has left the site file; else empty."""
    try:
        override.check(site.file)
    except InputError as error:
        return str(error)
    return ""


def told(site: Site, journal: Journal | None = None) -> Site:
    """The site with the overrides of a journal too, by default its own."""
    if journal is None:
        if not site.journal_path.exists():
            return site
        with closing(Journal(site.journal_path)) as own:
            return told(site, own)
    found = map(override_in, journal.latest(KIND))
    return site.with_overrides([*site.overrides, *(o for o in found if not unusable(site, o))])


class OverrideBook:
    """The overrides that a controller knows of, as of its last reading."""

    def __init__(self, site: Site, journal: Journal, alarms: Alarms) -> None:
        self._site, self._journal, self._alarms = site, journal, alarms
        self.known: list[Override] = []
        """The overrides that are to come, are in force, or have lately ended."""
        self.standing: dict[str, bool] = {}
        """By the id of each that has not ended: whether it has begun."""

    def see(self, now: datetime) -> None:
        """Read the overrides again. In a replay, each counts only from the time it was made."""
        recorded = {record.name: override_in(record) for record in self._journal.latest(KIND)}
        self.known, faults = [], {}
        for override in ({o.id: o for o in self._site.overrides} | recorded).values():
            if override.id not in recorded:
                if override.made and override.made > now:
                    continue
                if override.withdrawn and override.withdrawn > now:
                    override = replace(override, withdrawn=None)
            if override.ends < now - REMEMBERED:
                continue
            if not (override.id in recorded and (why := unusable(self._site, override))):
                self.known.append(override)
            elif now < override.ends:
                faults[f"Override {override.id}"] = f"({override.text}) is not followed: {why}"
        self.standing = {o.id: o.begins <= now for o in self.known if now < o.ends}
        self._alarms.set("site_file", faults, part=KIND)

    def rules(self, start: datetime, duration_s: int = 1) -> OverrideRules:
        return OverrideRules(self._site.file, self.known, start, duration_s)
