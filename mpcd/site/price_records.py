"""Published values in the journal. They are kept as the source gave them, so that mending a unit
or a factor in the site file also mends the past."""

from collections import defaultdict
from datetime import datetime

import numpy as np

from mpcd.site.series import WEATHER, SeriesKey
from mpcd_adapters.journal import Journal, Record
from mpcd_models.published import NOTHING, Published


def to_record(key: SeriesKey, news: Published, now: datetime) -> Record:
    now = now.replace(microsecond=0)
    fields = {
        "offsets_s": (news.from_s - int(now.timestamp())).tolist(),
        "lasts_s": (news.until_s - news.from_s).tolist(),
        "value": news.values.tolist(),
    }
    return Record(now, key.kind, key.owner, fields)


def recorded(
    journal: Journal, source: SeriesKey, since: datetime, until: datetime
) -> dict[SeriesKey, Published]:
    """What the journal has of a source between two times. Later records correct earlier ones."""
    parts = defaultdict(list, {source: [NOTHING]} if source != WEATHER else {})
    for record in journal.read([source.kind], since, until):
        if (key := SeriesKey(record.name, source.kind)).source == source:
            fields = record.fields
            from_s = int(record.time.timestamp()) + np.array(fields["offsets_s"])
            news = Published(from_s, from_s + fields["lasts_s"], np.array(fields["value"]))
            parts[key].append(news)
    return {key: _merged(own) for key, own in parts.items()}


def _merged(parts: list[Published]) -> Published:
    """Merges the parts in pairs, because a tag may leave a record for every minute of a year."""
    while len(parts) > 1:
        pairs = zip(parts[::2], [*parts[1::2], NOTHING], strict=False)
        parts = [older.updated(newer) for older, newer in pairs]
    return parts[0]
