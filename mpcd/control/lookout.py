"""Looking at the plant: a reading is taken, screened and recorded."""

import logging
from datetime import timedelta

from mpcd.clock import Clock, JumpWatch
from mpcd.control.alarms import Alarms
from mpcd.control.course import Course
from mpcd.control.dispatch import Dispatcher
from mpcd.control.screening import Screen
from mpcd.guard.review import LATE_LOOK
from mpcd.readings import PlantError, PlantLink, Reading, recorded, tank_fields, to_records
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record, Recorder

log = logging.getLogger(__name__)


class Lookout:
    def __init__(
        self,
        site: Site,
        plant: PlantLink,
        clock: Clock,
        record: Recorder,
        alarms: Alarms,
        dispatcher: Dispatcher,
    ) -> None:
        self._site, self._plant, self._clock = site, plant, clock
        self._record, self._alarms, self._dispatcher = record, alarms, dispatcher
        self._screen, self._jumps = Screen(site), JumpWatch(clock)
        self._reachable = True
        self._before: tuple[float, Reading] | None = None
        self.clock_jumps = 0
        self.running_empty: list[str] = []
        """Tanks that are falling, and would be below their minimum at the next reading."""

    def recall(self, journal: Journal) -> None:
        """Starts, runs and rests carry over a restart."""
        now, now_s = self._clock.now(), self._clock.elapsed_s()
        for reading in recorded(journal, now - timedelta(days=1, minutes=5), now):
            age_s = (now - reading.time).total_seconds()
            self._dispatcher.runs.see(reading.settings, now_s - age_s)

    async def look(self, course: Course | None) -> Reading:
        """With estimates in place of bad values. Raises `PlantError` if it is not complete."""
        now, plant = self._clock.now(), self._site.plant
        if jump_s := self._jumps.jump_s():
            log.warning("the clock has jumped by %+.0f s", jump_s)
            self.clock_jumps += 1
            self._record([Record(now, "clock", "", {"jump_s": jump_s})])
        try:
            raw = await self._plant.read(now)
        except PlantError as error:
            if self._reachable:
                log.warning("cannot read the plant: %s", error)
            self._reachable = False
            raise
        self._reachable, now_s = True, self._clock.elapsed_s()
        seen = self._screen.take(raw, now_s, course, self._dispatcher.commanded)
        reading = seen.completed
        estimates = [
            Record(now, "estimate", tank.name, tank_fields(tank, reading.volume_m3[tank.name]))
            for tank in plant.tanks
            if tank.name in reading.volume_m3.keys() - seen.trusted.volume_m3.keys()
        ]
        self._record([*to_records(seen.trusted, plant), *estimates])
        self._alarms.set("bad_reading", seen.doubts)
        self._dispatcher.see(reading)
        if lacking := reading.lacking(plant):
            raise PlantError(f"no good reading of {', '.join(lacking)}")
        self._watch_floors(reading, now_s)
        return reading

    def _watch_floors(self, reading: Reading, now_s: float) -> None:
        before_s, before = self._before or (now_s, reading)
        sample_s = self._site.control.sample
        if self._before and now_s - before_s < sample_s / 2:
            return
        self._before, self.running_empty = (now_s, reading), []
        for tank in self._site.plant.tanks:
            volume_m3 = reading.volume_m3[tank.name]
            if (fallen_m3 := before.volume_m3[tank.name] - volume_m3) > 0:
                next_m3 = volume_m3 - fallen_m3 * LATE_LOOK * sample_s / (now_s - before_s)
                if next_m3 < tank.min_m3:
                    self.running_empty.append(tank.name)
        text = "is falling below its minimum"
        self._alarms.set("running_empty", dict.fromkeys(self.running_empty, text))
