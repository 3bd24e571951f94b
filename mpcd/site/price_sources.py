"""Reading the files and feeds that a site file names."""

import asyncio
import logging
from contextlib import closing
from datetime import UTC, datetime

from mpcd.site.errors import blame
from mpcd.site.price_records import recorded
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.feeds import JsonFeed, read_series
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.hints import Hints
from mpcd_models.errors import InputError
from mpcd_models.published import Published

log = logging.getLogger(__name__)

_EVER = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)


def read_file(site: Site, key: SeriesKey) -> Published:
    section = site.series[key]
    assert section.file
    hints = Hints(section.date_order, section.decimal, section.sheet)
    return read_series(site.path.parent / section.file, site.calendar.zone, hints, section.column)


def open_feeds(site: Site) -> dict[SeriesKey, JsonFeed]:
    return {key: open_feed(site, key) for key, section in site.series.items() if section.url}


def open_feed(site: Site, key: SeriesKey) -> JsonFeed:
    section, headers = site.series[key], {}
    assert section.url
    if section.token:
        with blame(site, f"{key}.token"):
            token = section.token.reveal(site.path.parent)
            if not token.isprintable() or not token.isascii():
                raise InputError("must be one line of plain characters")
        name = section.token_header
        headers = {name: token} if name else {"Authorization": f"Bearer {token}"}
    paths = section.list, section.time_field, section.value
    return JsonFeed(section.url, *paths, site.calendar.zone, headers)


def on_record(site: Site) -> dict[SeriesKey, Published]:
    """All that each file holds, and what the daemon has journalled of each feed and tag."""
    return {key: _on_record(site, key) for key in site.series}


def _on_record(site: Site, key: SeriesKey) -> Published:
    if site.series[key].file:
        return read_file(site, key)
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        return recorded(journal, key, *_EVER)


def at_hand(site: Site, key: SeriesKey) -> Published:
    """What is on record, and what a feed says now."""
    found = _on_record(site, key)
    if site.series[key].url:
        try:
            return found.updated(asyncio.run(open_feed(site, key).fetch()))
        except InputError as error:
            log.warning("%s: going on without the feed: %s", key, error)
    return found
