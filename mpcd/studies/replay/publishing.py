"""Prices in a replay: the bill has the true ones, and the controller those published so far."""

import math
from datetime import datetime, timedelta
from functools import partial

from mpcd.control.clock import Clock
from mpcd.control.prices import KnownPrices
from mpcd.site.series import OF_METERS, SeriesKey
from mpcd.site.site import Site
from mpcd_models.errors import InputError

LOAD_EVERY_S = 300


def check_covered(site: Site, start: datetime, span_s: int) -> None:
    """A bill at forecast prices would be no evidence of a saving."""
    from_s, zone = int(start.timestamp()), site.calendar.zone
    for key, section in site.series.items():
        gap_s = site.published[key].first_gap_s(from_s, from_s + span_s)
        if gap_s is not None and section.source:
            where = section.file or f"the journal {site.journal_path}"
            mend = "add the values" if section.file else "name a file of past values"
            raise InputError(
                f"{site.path}: {key}: {where} has no value for"
                f" {datetime.fromtimestamp(gap_s, zone):%Y-%m-%dT%H:%M}, which the replay needs;"
                f" {mend}, or change --start and --hours"
            )


def publish(site: Site, clock: Clock, known: KnownPrices) -> None:
    """To be scheduled before the controller, so that a cycle sees what appears at its time."""

    async def release(key: SeriesKey) -> None:
        now, section, truth = clock.now(), site.series[key], site.published[key]
        now_s = int(now.timestamp())
        if not section.is_live:
            known.take(key, truth.between(0, section.due_until_s(now, site.calendar.zone)))
            return
        known.take(key, truth.between(released_s.get(key, 0), now_s))
        released_s[key] = now_s
        if not math.isnan(value := float(truth.at(now_s))):
            known.take_present(key, value)

    released_s: dict[SeriesKey, int] = {}
    for key in site.series:
        every_s = LOAD_EVERY_S if key.kind in OF_METERS else site.step_s
        following = site.calendar.step_start(clock.now(), every_s) + timedelta(seconds=every_s)
        clock.at(clock.now(), partial(release, key))
        clock.every(every_s, following, partial(release, key))
