"""Reading the files and feeds that a site file names."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd.site.errors import errors_at
from mpcd.site.price_records import recorded
from mpcd.site.series import SeriesKey, SeriesSection
from mpcd_adapters.feeds import JsonFeed, read_series
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.hints import Hints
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
        hints = Hints(section.date_order, section.decimal, section.sheet)
        return read_series(self.site_path.parent / section.file, self.zone, hints, section.column)

    def open_feeds(self) -> dict[SeriesKey, JsonFeed]:
        return {key: self.open_feed(key) for key, section in self.sections.items() if section.url}

    def open_feed(self, key: SeriesKey) -> JsonFeed:
        section, headers = self.sections[key], {}
        assert section.url
        if section.token:
            with errors_at(self.site_path, f"{key}.token"):
                token = section.token.reveal(self.site_path.parent)
                if not token.isprintable() or not token.isascii():
                    raise InputError("must be one line of plain characters")
            name = section.token_header
            headers = {name: token} if name else {"Authorization": f"Bearer {token}"}
        paths = section.list, section.time_field, section.value
        return JsonFeed(section.url, *paths, self.zone, headers)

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
        return found
