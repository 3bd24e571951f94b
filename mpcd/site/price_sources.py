"""Reading the files and feeds that a site file names."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd.site.errors import errors_at
from mpcd.site.price_records import recorded
from mpcd.site.series import OF_METERS, SeriesKey, SeriesSection, SpotSection
from mpcd.site.table_keys import as_keys
from mpcd_adapters.feeds import JsonFeed, read_series
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.power import read_power
from mpcd_models.errors import InputError
from mpcd_models.published import Published

log = logging.getLogger(__name__)

_EVER = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class PriceSources:
    site_path: Path
    journal_path: Path
    zone: ZoneInfo
    sections: Mapping[SeriesKey, SeriesSection]

    def read_file(self, key: SeriesKey) -> Published:
        section = self.sections[key]
        assert section.file
        path = self.site_path.parent / section.file
        try:
            if key.kind in OF_METERS:
                found = read_power(path, self.zone, section.hints(), section.column)
            else:
                found = read_series(path, self.zone, section.hints(), section.column, _per(section))
        except InputError as error:
            raise InputError(as_keys(str(error))) from None
        return replace(found, notes=tuple(f"{path.name}: {as_keys(n)}" for n in found.notes))

    def open_feeds(self) -> dict[SeriesKey, JsonFeed]:
        return {key: self.open_feed(key) for key, section in self.sections.items() if section.url}

    def open_feed(self, key: SeriesKey) -> JsonFeed:
        section, headers, query = self.sections[key], {}, {}
        assert section.url
        if section.token:
            with errors_at(self.site_path, f"{key}.token"):
                token = section.token.reveal(self.site_path.parent)
                if not token.isprintable() or not token.isascii():
                    raise InputError("must be one line of plain characters")
            if section.token_parameter:
                query = {section.token_parameter: token}
            elif section.token_header:
                headers = {section.token_header: token}
            else:
                headers = {"Authorization": f"Bearer {token}"}
        return JsonFeed(
            section.url,
            section.list,
            section.time_field,
            section.value,
            self.zone,
            headers,
            query,
            section.next,
            section.hints(),
            section.column,
            _per(section),
            as_keys,
        )

    def on_record(self, key: SeriesKey) -> Published:
        """All that a file holds, or what the daemon has journalled of a feed or tag."""
        if self.sections[key].file:
            return self.read_file(key)
        with closing(Journal(self.journal_path if self.journal_path.exists() else None)) as journal:
            return recorded(journal, key, *_EVER)

    def current(self, key: SeriesKey) -> Published:
        """What is on record, and what a feed says now."""
        found = self.on_record(key)
        if self.sections[key].url:
            try:
                return found.updated(asyncio.run(self.open_feed(key).fetch()))
            except InputError as error:
                log.warning("%s: going on without the feed: %s", key, error)
                return replace(found, notes=(f"{key} is from the journal alone: {error}",))
        return found


def _per(section: SeriesSection) -> str | None:
    """The unit that the source must agree with. A `factor` may be there to convert it."""
    return section.per if isinstance(section, SpotSection) and 0.1 < section.factor < 10 else None
