"""Reading the files and feeds that a site file names."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from mpcd.site.errors import errors_at
from mpcd.site.price_records import recorded
from mpcd.site.series import OF_METERS, WEATHER, SeriesKey, SeriesSection, SpotSection
from mpcd.site.table_keys import as_keys
from mpcd_adapters.feeds import Feed, read_series
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.json_lists import JsonPaths, is_json
from mpcd_adapters.tables.power import read_power
from mpcd_adapters.tables.source import Download
from mpcd_adapters.tables.weather import by_quantity, read_weather
from mpcd_models.errors import InputError
from mpcd_models.published import Published

log = logging.getLogger(__name__)

_EVER = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)

Found = dict[SeriesKey, Published]
"""The series of one source. Only the weather has more than one."""


@dataclass(frozen=True)
class PriceSources:
    site_path: Path
    journal_path: Path
    zone: ZoneInfo
    sections: Mapping[SeriesKey, SeriesSection]
    currency: str = ""

    def _read(self, key: SeriesKey, source: Path | Download) -> dict[str, Published]:
        """The series in a file or a download, by their tariff, meter or quantity of weather."""
        section = self.sections[key]
        given = source, self.zone, section.hints(), section.column
        paths = JsonPaths(section.list, section.time_field, section.value)
        try:
            if key == WEATHER:
                found = by_quantity(read_weather(*given, paths))
            elif key.kind in OF_METERS and not is_json(source):
                found = {key.owner: read_power(*given, section.factor)}
            else:
                found = {key.owner: read_series(*given, *self._units(section), paths)}
        except InputError as error:
            raise InputError(as_keys(str(error))) from None
        origin = f"{source.name}: " if isinstance(source, Path) else ""
        return {
            owner: replace(series, notes=tuple(origin + as_keys(note) for note in series.notes))
            for owner, series in found.items()
        }

    def _units(self, section: SeriesSection) -> tuple[str | None, str]:
        """The energy and currency that a price must agree with, unless `factor` converts them."""
        if not isinstance(section, SpotSection):
            return None, ""
        per = section.per if 0.1 < section.factor < 10 else None
        return per, "" if "factor" in section.model_fields_set else self.currency

    def read_file(self, key: SeriesKey) -> Found:
        file = self.sections[key].file
        assert file
        return _keyed(key, self._read(key, self.site_path.parent / file))

    async def fetch(self, key: SeriesKey, feed: Feed, now: datetime) -> Found:
        return _keyed(key, await feed.read(partial(self._read, key), now))

    def read(self, key: SeriesKey) -> Found:
        """What a file or a feed says now."""
        if self.sections[key].file:
            return self.read_file(key)
        return asyncio.run(self.fetch(key, self._open_feed(key), datetime.now(UTC)))

    def open_feeds(self) -> dict[SeriesKey, Feed]:
        return {key: self._open_feed(key) for key, section in self.sections.items() if section.url}

    def _open_feed(self, key: SeriesKey) -> Feed:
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
        return Feed(section.url, headers, query, section.next)

    def all_on_record(self, key: SeriesKey) -> Found:
        """All that a file holds, or what the daemon has journalled of a feed or tag."""
        if self.sections[key].file:
            return self.read_file(key)
        with closing(Journal(self.journal_path if self.journal_path.exists() else None)) as journal:
            return recorded(journal, key, *_EVER)

    def on_record(self, key: SeriesKey) -> Published:
        """As `all_on_record`, for a source that has one series."""
        return self.all_on_record(key)[key]

    def current(self, key: SeriesKey) -> Published:
        """What is on record, and what a feed says now."""
        found = self.on_record(key)
        if self.sections[key].url:
            try:
                return found.updated(self.read(key)[key])
            except InputError as error:
                log.warning("%s: going on without the feed: %s", key, error)
                return replace(found, notes=(f"{key} is from the journal alone: {error}",))
        return found


def _keyed(source: SeriesKey, found: Mapping[str, Published]) -> Found:
    return {SeriesKey(owner, source.kind): series for owner, series in found.items()}
