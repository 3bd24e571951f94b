"""What is known by now of prices and other load, and the alarm when that is too little."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta

import numpy as np

from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.site.price_records import recorded, to_record
from mpcd.site.series import OF_METERS, SeriesKey, SeriesSection
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Recorder
from mpcd_models.price_forecast import HISTORY_S
from mpcd_models.profile import DAY_S, HOUR_S
from mpcd_models.published import NOTHING, Published

AHEAD_S = 14 * DAY_S
GRACE_S = 2 * HOUR_S
"""By which a source may be late. Also by which a market's midnight may precede the site's."""
NOTABLE, CALM_S = 0.1, 300
"""A tag calls for a new plan if it moves by this share, and not twice within these seconds."""


def lateness(section: SeriesSection, known: Published, site: Site, now: datetime) -> str | None:
    now_s, zone = int(now.timestamp()), site.calendar.zone
    if section.is_live:
        return None if len(known.between(now_s - GRACE_S, now_s + 1)) else "has no recent value"
    due_s = section.due_until_s(now - timedelta(seconds=GRACE_S), zone) - GRACE_S
    if (gap_s := known.first_gap_s(now_s, due_s)) is None:
        return None
    if gap_s == now_s:
        return "has no value for the present"
    return f"has no value for {datetime.fromtimestamp(gap_s, zone):%a %Y-%m-%d %H:%M}"


class KnownPrices:
    def __init__(
        self, site: Site, journal: Journal, clock: Clock, record: Recorder, alarms: Alarms
    ) -> None:
        self._site, self._clock, self._record, self._alarms = site, clock, record, alarms
        now, reach = clock.now(), timedelta(seconds=HISTORY_S + AHEAD_S)
        self._known = {key: recorded(journal, key, now - reach, now) for key in site.series}
        self._faults: dict[SeriesKey, str] = {}
        self._noted: dict[SeriesKey, tuple[float, float]] = {}
        """The value of a tag that last called for a plan, and when."""
        self.revision = 0
        """Rises when a plan made before is out of date."""

    @property
    def published(self) -> Mapping[SeriesKey, Published]:
        return self._known

    def present(self, key: SeriesKey) -> float | None:
        value = float(self._known.get(key, NOTHING).at(int(self._clock.now().timestamp())))
        return None if math.isnan(value) else value * self._site.series[key].scale

    def take(self, key: SeriesKey, series: Published) -> None:
        news = self._learn(key, series)
        self.revision += bool((news.until_s > self._clock.now().timestamp()).any())

    def _learn(self, key: SeriesKey, series: Published) -> Published:
        now = self._clock.now()
        kept_s = int(now.timestamp()) - HISTORY_S, int(now.timestamp()) + AHEAD_S
        self._faults.pop(key, None)
        if len(news := series.between(*kept_s).news_to(self._known[key])):
            self._known[key] = self._known[key].updated(news).between(*kept_s)
            self._record([to_record(key, news, now)])
        return news

    def take_present(self, key: SeriesKey, value: float) -> None:
        """It is taken to hold for the rest of the step."""
        site, now, now_s = self._site, self._clock.now(), self._clock.elapsed_s()
        end_s = int(site.calendar.step_start(now, site.step_s).timestamp()) + site.step_s
        minute_s = int(now.timestamp()) // 60 * 60
        self._learn(key, Published(np.array([minute_s]), np.array([end_s]), np.array([value])))
        if key.kind in OF_METERS:
            return  # it moves all the time, and the guard asks for a plan where that matters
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
        texts = {}
        for key, section in self._site.series.items():
            if fault := self._faults.get(key):
                texts[str(key)] = f"cannot be read: {fault}"
            elif late := lateness(section, self._known[key], self._site, self._clock.now()):
                texts[str(key)] = f"is late: it {late}"
        self._alarms.set("prices", texts)
