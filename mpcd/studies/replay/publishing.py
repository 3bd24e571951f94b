"""Prices in a replay: the bill has the true ones, and the controller those published so far."""

from datetime import datetime, timedelta

from mpcd.control.clock import Clock
from mpcd.control.prices import KnownPrices
from mpcd.site.site import Site
from mpcd_models.errors import InputError


def check_covered(site: Site, start: datetime, span_s: int) -> None:
    """A bill at forecast prices would be no evidence of a saving."""
    from_s, zone = int(start.timestamp()), site.calendar.zone
    for key, section in site.series.items():
        if (gap_s := site.published[key].first_gap_s(from_s, from_s + span_s)) is not None:
            where = section.file or f"the journal {site.journal_path}"
            mend = "add the values" if section.file else "name a file of past values"
            raise InputError(
                f"{site.path}: {key}: {where} has no value for"
                f" {datetime.fromtimestamp(gap_s, zone):%Y-%m-%dT%H:%M}, which the replay needs;"
                f" {mend}, or change --start and --hours"
            )


def publish(site: Site, clock: Clock, known: KnownPrices) -> None:
    """To be scheduled before the controller, so that a cycle sees what appears at its time."""

    async def release() -> None:
        now = clock.now()
        now_s = int(now.timestamp())
        for key, section in site.series.items():
            truth = site.published[key]
            if section.is_live:
                known.take(key, truth.between(0, now_s))
                known.take_present(key, float(truth.at(now_s)))
            else:
                known.take(key, truth.between(0, section.due_until_s(now, site.calendar.zone)))

    if site.series:
        boundary = site.calendar.step_start(clock.now(), site.step_s)
        clock.at(clock.now(), release)
        clock.every(site.step_s, boundary + timedelta(seconds=site.step_s), release)
