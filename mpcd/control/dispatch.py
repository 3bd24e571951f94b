"""From a plan's settings, through the guard, to the plant; and whether the pumps then obey."""

import logging
import math
from collections.abc import Mapping
from datetime import timedelta

from mpcd.clock import Clock
from mpcd.control.alarms import Alarms
from mpcd.control.course import Course
from mpcd.guard.lineup import Objection
from mpcd.guard.review import Guard, Moment
from mpcd.guard.run_log import RunLog
from mpcd.guard.shared_limits import Needs, needs_of
from mpcd.readings import PlantLink, Reading
from mpcd.site.laid_out import maintenance, power_caps
from mpcd.site.site import Site
from mpcd_adapters.journal import Record, Recorder
from mpcd_models.meter import Basis, Span
from mpcd_models.profile import HOUR_S

log = logging.getLogger(__name__)

RETRY_S = HOUR_S
"""A pump or valve that has not obeyed is left alone this long."""
# Whether the link is a valve, and whether it is to be on.
_STOP_PUMPS, _START_PUMPS = (False, False), (False, True)
_CLOSE_VALVES, _OPEN_VALVES = (True, False), (True, True)


class Unsupplied(Exception):
    """Nothing that the guard may pass would supply a zone without storage."""


class Dispatcher:
    def __init__(
        self, site: Site, plant: PlantLink, clock: Clock, record: Recorder, alarms: Alarms
    ) -> None:
        self._site, self._plant, self._clock = site, plant, clock
        self._record, self._alarms = record, alarms
        self.runs = RunLog()
        self._guard = Guard(site, self.runs)
        self.commanded: dict[str, float] = {}
        """Setpoints that have arrived, and that the PLC is following."""
        self.out_of_hand: dict[str, float] = {}
        """Links that must not be commanded, with their present settings."""
        self._astray_s: dict[str, float] = {}
        self._disobeyed: dict[str, tuple[float, float]] = {}
        """The setting that the link kept, and until when it is left alone."""
        self._withdrawn: dict[str, float] = {}
        self._objections: dict[str, Objection] = {}
        self._advised: dict[str, float] = {}
        self._needs = Needs()

    @property
    def next_chance_s(self) -> float:
        """When the guard may pass what it holds back now."""
        return min((o.until_s for o in self._objections.values()), default=math.inf)

    def release(self) -> None:
        """The PLC has the pumps."""
        self.commanded, self._astray_s, self._withdrawn = {}, {}, {}
        self._note_objections({})
        self._alarms.set("over_limit", {})

    def present(self, reading: Reading) -> dict[str, float]:
        """A status lags behind its command, so a command counts until it has been disobeyed."""
        return reading.settings | self.commanded

    def see(self, reading: Reading) -> None:
        now_s, settings = self._clock.elapsed_s(), reading.settings
        self._astray_s = {
            link: self._astray_s.get(link, now_s)
            for link, setting in self.commanded.items()
            if bool(settings.get(link, setting)) != bool(setting)
            and link not in reading.unavailable
        }
        for link, since_s in self._astray_s.items():
            if now_s - since_s >= self._site.control.answer_within:
                self._disobeyed[link] = settings[link], now_s + RETRY_S
                # Left in place, a start would be carried out whenever the fault cleared.
                if link in self._site.plant.pumps and not settings[link]:
                    self._withdrawn[link] = 0.0
        self._disobeyed = {
            link: (kept, until_s)
            for link, (kept, until_s) in self._disobeyed.items()
            if now_s < until_s and bool(settings.get(link, kept)) == bool(kept)
        }
        kept_out = reading.unavailable.keys() | self._disobeyed.keys()
        self.out_of_hand = {link: settings.get(link, 0.0) for link in sorted(kept_out)}
        self.commanded = {k: s for k, s in self.commanded.items() if k not in kept_out}
        self.runs.see(self.present(reading), now_s)
        self._alarms.set("unavailable", reading.unavailable)
        self._alarms.set("not_following", {link: self._fault(link) for link in self._disobeyed})

    def _fault(self, link: str) -> str:
        verbs = ("open", "close") if link in self._site.plant.valves else ("run", "stop")
        return f"does not {verbs[bool(self._disobeyed[link][0])]} when told to"

    def _moment(self, reading: Reading) -> Moment:
        file, now = self._site.file, Span(self._site.calendar, reading.time, 1, Basis.WHOLE)
        return Moment(
            self._clock.elapsed_s(),
            self.present(reading),
            reading.volume_m3,
            self.out_of_hand.keys(),
            {hold.link for hold in maintenance(file, now)},
            list(power_caps(file, now)),
            self._needs,
        )

    def changes(
        self, wanted: Mapping[str, float], reading: Reading, afresh: bool
    ) -> dict[str, float]:
        """What the guard lets through and is not in place yet; `afresh`, also what is.

        Raises `Unsupplied` if nothing should be written at all.
        """
        verdict = self._guard.review(wanted, self._moment(reading), self._site.control.stagger)
        if verdict.unsupplied:
            raise Unsupplied(f"the plan leaves {', '.join(verdict.unsupplied)} short of water")
        self._note_objections(verdict.objections)
        self._alarms.set("over_limit", verdict.exceeded)
        due = {k: s for k, s in verdict.settings.items() if afresh or self.commanded.get(k) != s}
        withdrawn, self._withdrawn = self._withdrawn, {}
        return {k: s for k, s in withdrawn.items() if k not in reading.unavailable} | due

    async def send(self, settings: Mapping[str, float]) -> str | None:
        """In stages, and none unless all before it arrived. Returns what went wrong, if any."""
        valves = self._site.plant.valves
        for stage in _STOP_PUMPS, _OPEN_VALVES, _CLOSE_VALVES, _START_PUMPS:
            if batch := {k: s for k, s in settings.items() if (k in valves, bool(s)) == stage}:
                failed = await self._plant.write(batch)
                self._record_sent("write", batch, failed)
                arrived = {k: s for k, s in batch.items() if k not in failed}
                self.runs.see(arrived, self._clock.elapsed_s())
                self.commanded |= {k: s for k, s in arrived.items() if k not in self.out_of_hand}
                if failed:
                    return "; ".join(f"setpoint for {k}: {why}" for k, why in failed.items())
        return None

    async def advise(self, wanted: Mapping[str, float], reading: Reading) -> None:
        """Publish what would be commanded now, to the links that have a tag for it."""
        if not (tagged := self._site.advised_links):
            return
        passed = self._guard.review(wanted, self._moment(reading), stagger_s=0).settings
        advice = {link: (self.out_of_hand | passed)[link] for link in tagged}
        if due := {k: s for k, s in advice.items() if self._advised.get(k) != s}:
            failed = await self._plant.advise(due)
            self._advised |= {k: s for k, s in due.items() if k not in failed}
            self._record_sent("advice", due, failed)
            self._alarms.set("advice", {k: f"gets no advice: {why}" for k, why in failed.items()})

    def follow(self, course: Course) -> None:
        self._needs = needs_of(self._site.plant, course, self._needs)
        # A server that has restarted may have lost the advice.
        self._advised = {}

    def _record_sent(self, kind: str, sent: Mapping[str, float], failed: Mapping[str, str]) -> None:
        now = self._clock.now()
        self._record(
            [
                Record(now, kind, k, {"setting": s, "ok": k not in failed, "error": failed.get(k)})
                for k, s in sent.items()
            ]
        )

    def _note_objections(self, objections: dict[str, Objection]) -> None:
        before, self._objections, now = self._objections, objections, self._clock.now()
        for pump in before.keys() - objections.keys():
            self._record([Record(now, "guard", pump, {"rule": "", "text": ""})])
        for pump, objection in objections.items():
            if pump in before and before[pump].rule == objection.rule:
                continue
            text, wait_s = objection.text, objection.until_s - self._clock.elapsed_s()
            if objection.rule != "stagger":
                if math.isfinite(wait_s):
                    end = (now + timedelta(seconds=wait_s)).astimezone(self._site.calendar.zone)
                    text += f" until {end:%H:%M}"
                log.warning("the guard holds %s against the plan: %s", pump, text)
            self._record([Record(now, "guard", pump, {"rule": objection.rule, "text": text})])
