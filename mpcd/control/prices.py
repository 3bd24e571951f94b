"""What is known by now of prices, other load and weather, and the alarm when that is too little."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.site.price_records import recorded, to_record
from mpcd.site.series import OF_METERS, WEATHER, SeriesKey, SeriesSection
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Recorder
from mpcd_models.forecast import LEARNT_S
from mpcd_models.price_forecast import HISTORY_S
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.published import NOTHING, Published

AHEAD_S = 14 * DAY_S
GRACE_S = 2 * HOUR_S
"""How late a source may be, and how far a market's midnight may precede the site's."""
NOTABLE, CALM_S = 0.1, 300
"""A tag calls for a new plan if it moves by this share, and not twice within these seconds."""
WEATHER_JOURNALLED_S = DAY_S
"""Each run of a weather model revises all the days to come. Journalling every run would leave
more than a start can read in time."""
WEATHER_STALE_S = 2 * DAY_S
"""A source that stands still for so long is stale, however far ahead its last forecast went."""


def lateness(
    section: SeriesSection, known: Iterable[Published], site: Site, now: datetime
) -> str | None:
    """What a source lacks that it should have by `now`, in words. `known` are its series."""
    now_s, zone = int(now.timestamp()), site.calendar.zone
    if section.is_live:
        recent = any(len(series.between(now_s - GRACE_S, now_s + 1)) for series in known)
        return None if recent else "has no recent value"
    due_s = section.due_until_s(now - timedelta(seconds=GRACE_S), zone) - GRACE_S
    (series,) = known
    if (gap_s := series.first_gap_s(now_s, due_s)) is None:
        return None
    if gap_s == now_s:
        return "has no value for the present"
    return f"has no value for {datetime.fromtimestamp(gap_s, zone):%a %Y-%m-%d %H:%M}"


def _kept_s(key: SeriesKey) -> int:
    """How much of a series' past is kept for its forecast."""
    return LEARNT_S if key.source == WEATHER else HISTORY_S


class KnownPrices:
    def __init__(
        self, site: Site, journal: Journal, clock: Clock, record: Recorder, alarms: Alarms
    ) -> None:
        self._site, self._clock, self._record, self._alarms = site, clock, record, alarms
        now, self._sections = clock.now(), site.watched
        self._known: dict[SeriesKey, Published] = {}
        for key in self._sections:
            since = now - timedelta(seconds=_kept_s(key) + AHEAD_S)
            self._known |= recorded(journal, key, since, now)
        self._unjournalled: dict[SeriesKey, Published] = {}
        self._journal_after_s: dict[SeriesKey, int] = {}
        last = journal.span(WEATHER.kind) if WEATHER in self._sections else None
        self._weather_changed = last[1] if last else now
        self._faults: dict[SeriesKey, str] = {}
        self._noted: dict[SeriesKey, tuple[float, float]] = {}
        """The value of a tag that last called for a plan, and when."""
        self.revision = 0
        """Rises when a plan made before is out of date."""

    @property
    def published(self) -> Mapping[SeriesKey, Published]:
        return dict(self._known)

    def present(self, key: SeriesKey) -> float | None:
        value = float(self._known.get(key, NOTHING).at(int(self._clock.now().timestamp())))
        return None if math.isnan(value) else value * self._site.series[key].scale

    def take(self, key: SeriesKey, series: Published) -> None:
        news = self._learn(key, series)
        now = self._clock.now()
        if key.source != WEATHER:
            self.revision += bool((news.until_s > now.timestamp()).any())
        elif len(news):
            self._weather_changed = now  # it can wait for the next step's plan

    def _learn(self, key: SeriesKey, series: Published) -> Published:
        now = self._clock.now()
        now_s, known = int(now.timestamp()), self._known.get(key, NOTHING)
        kept_s = now_s - _kept_s(key), now_s + AHEAD_S
        self._faults.pop(key.source, None)
        if len(news := series.between(*kept_s).news_to(known)):
            self._known[key] = known.updated(news).between(*kept_s)
            self._unjournalled[key] = self._unjournalled.get(key, NOTHING).updated(news)
        if key in self._unjournalled and now_s >= self._journal_after_s.get(key, 0):
            self._record([to_record(key, self._unjournalled.pop(key), now)])
            if key.source == WEATHER:
                self._journal_after_s[key] = now_s + WEATHER_JOURNALLED_S
        return news

    def take_present(self, key: SeriesKey, value: float) -> None:
        """Learn a live value, which is taken to hold for the rest of the step."""
        site, now, now_s = self._site, self._clock.now(), self._clock.elapsed_s()
        end_s = int(site.calendar.step_start(now, site.step_s).timestamp()) + site.step_s
        minute_s = int(now.timestamp()) // 60 * 60
        self._learn(key, Published(np.array([minute_s]), np.array([end_s]), np.array([value])))
        if key.kind in OF_METERS:
            return  # other load always moves, and the guard asks for a plan where that matters
        noted, noted_s = self._noted.get(key, (math.inf, -math.inf))
        if not math.isclose(value, noted, rel_tol=NOTABLE) and now_s - noted_s >= CALM_S:
            self._noted[key] = value, now_s
            self.revision += 1

    def see(self, tags: Mapping[SeriesKey, float | str]) -> None:
        """Each tag's value, or why it has none."""
        for key, value in tags.items():
            if isinstance(value, str):
                self.fail(key, value)
            else:
                self.take_present(key, value)

    def fail(self, key: SeriesKey, why: str) -> None:
        self._faults[key] = why

    def raise_alarms(self) -> None:
        texts, now = {}, self._clock.now()
        for key, section in self._sections.items():
            known = [series for own, series in self._known.items() if own.source == key]
            if fault := self._faults.get(key):
                texts[str(key)] = f"cannot be read: {fault}"
            elif late := lateness(section, known, self._site, now):
                texts[str(key)] = f"is late: it {late}"
            elif key == WEATHER and (now - self._weather_changed).total_seconds() > WEATHER_STALE_S:
                texts[str(key)] = f"is stale: it has not changed for {WEATHER_STALE_S // HOUR_S} h"
        self._alarms.set("prices", texts)
