"""From a plan's settings, through the guard, to the plant."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta

from mpcd.control.active_plan import ActivePlan
from mpcd.control.availability import Availability
from mpcd.control.context import Context
from mpcd.control.guard.lineup import Objection
from mpcd.control.guard.moment import Moment
from mpcd.control.guard.peak_watch import PeakWatch
from mpcd.control.guard.review import Guard, Verdict
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import PEAK, Needs, needs_of
from mpcd.control.level_steering import LevelSteering
from mpcd.control.outlook import Outlook
from mpcd.control.override_book import OverrideBook
from mpcd.control.reserves import setpoint_limits
from mpcd.control.rotation import Rotation
from mpcd.control.supervisor import Suspension
from mpcd.readings import Reading, recorded
from mpcd.site.override_rules import OverrideRules
from mpcd.site.problem_inputs import power_caps
from mpcd_adapters.journal import Journal
from mpcd_models.billing.meter import Basis, Span
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.faults import Fault

log = logging.getLogger(__name__)

RESEND_GAP_S = 600
"""A link's lost setpoint is sent again at most once in this time."""

# Whether the link is a valve, and whether it is to be on.
_STOP_PUMPS, _START_PUMPS = (False, False), (False, True)
_CLOSE_VALVES, _OPEN_VALVES = (True, False), (True, True)


class Unsupplied(Exception):
    """Nothing that the guard may pass would supply a zone without storage."""


def maybe_started(journal: Journal) -> set[str]:
    """The links whose last setpoint was a start, or failed and may have left a start in place."""
    return {r.name for r in journal.latest("write") if r.fields["setting"] or not r.fields["ok"]}


class Dispatcher:
    """Passes settings through the guard, writes them, and keeps track of those in force."""

    def __init__(
        self, context: Context, suspension: Suspension, outlook: Outlook, book: OverrideBook
    ) -> None:
        site, journal = context.site, context.journal
        self._context, self._outlook, self._book = context, outlook, book
        self._site, self._clock, self._alarms = site, context.clock, context.alarms
        # The PLC's levels mean the same whatever cells are out, so they go by the whole tanks.
        whole = replace(context, site=site.whole or site)
        self.steering = LevelSteering(whole, suspension) if site.file.setpoint_limits else None
        self.runs, self.availability = RunLog(), Availability(site, context.alarms)
        now, now_s = self._clock.now(), self._clock.elapsed_s()
        for reading in recorded(journal, now - timedelta(days=1, minutes=5), now):
            self.runs.see(reading.settings, now_s - (now - reading.time).total_seconds())
        self.guard, self._rotation = Guard(site, self.runs), Rotation(site, self.runs)
        self._level_limits = site.file.setpoint_limits
        self.peaks = PeakWatch(site.control.sample)
        self.commanded: dict[str, float] = {}
        """Setpoints that have arrived, and that the PLC is following."""
        self._started = maybe_started(journal)
        """Pumps whose last setpoint was a start, which the PLC keeps even while it ignores it."""
        self._resent_s: dict[str, float] = {}
        self._objections: dict[str, Objection] = {}
        self._advised: dict[str, float] = {}
        # A standby pump of a model may be in no plan, and a refill needs its power all the same.
        self._needs = Needs(least_kw=site.effects.least_kw)

    @property
    def next_chance_s(self) -> float:
        """When the guard may pass what it holds back now."""
        return min((o.until_s for o in self._objections.values()), default=math.inf)

    @property
    def overruled(self) -> set[str]:
        """The links that the guard holds against the plan because of a peak or a tank."""
        return {link for link, o in self._objections.items() if o.rule.endswith((PEAK, "_tank"))}

    def succeed(self, old: "Dispatcher") -> None:
        """Take over the setpoints that were in force before a reload."""
        self.commanded, self._needs = dict(old.commanded), old._needs
        self.availability.obeyed = old.availability.obeyed
        if self.steering and old.steering:
            self.steering.pending = dict(old.steering.pending)

    async def release(self) -> None:
        """Forget the setpoints and restore the usual levels, since the PLC has the pumps."""
        self.commanded = {}
        self.availability.release()
        self._note_objections({})
        self._alarms.set("over_limit", {})
        if self.steering:
            await self.steering.restore()

    def present(self, reading: Reading) -> dict[str, float]:
        """Each link's setting. Statuses lag, so a command counts until it has been disobeyed."""
        held = self.availability.held
        return reading.settings | {k: s for k, s in self.commanded.items() if held.get(k, s) == s}

    async def see(
        self, reading: Reading, estimate: Estimate, raw: Reading, enabled_anew: bool
    ) -> None:
        now_s = self._clock.elapsed_s()
        self._forget_lost(raw)
        if steering := self.steering:
            whole = {tank: 1 / share for tank, share in self._site.area_shares.items()}
            by_stage = self._rotation.by_stage(reading.scaled(whole))
            await steering.see(by_stage, raw.scaled(whole), enabled_anew)
            self.runs.see(self._logged({}, reading), now_s)
            # The PLC may switch a pump by its levels at any time, and that is no disobedience.
            self.commanded = self._rotation.in_force(self.commanded, steering.pending, reading)
        no_flow = {doubt.subject for doubt in estimate.doubts if doubt.fault is Fault.NO_FLOW}
        self.availability.see(reading, now_s, self.commanded, self._started, no_flow)
        # A stop stays in force for a link that is held. Anything else is sent again on its return.
        held, manual = self.availability.held, self.availability.in_manual
        self.commanded = {
            k: s for k, s in self.commanded.items() if k not in held or not (s or k in manual)
        }
        self.runs.see(self._logged(self.present(reading), reading), now_s)

    def _logged(self, settings: Mapping[str, float], reading: Reading) -> dict[str, float]:
        """Settings for the run log. Under a rotating duty, only statuses tell which pump runs."""
        rotating = self._rotation.rotating
        shown = {pump: s for pump, s in reading.settings.items() if pump in rotating}
        return {link: s for link, s in settings.items() if link not in rotating} | shown

    def _forget_lost(self, raw: Reading) -> None:
        """A setpoint that the PLC has lost, as in a restart, is sent again before the next beat.

        An interlock that clears a start again at once is left to show as a pump that does not run.
        """
        now_s = self._clock.elapsed_s()
        for link, setting in list(self.commanded.items()):
            lost = raw.commands.get(link, bool(setting)) != bool(setting)
            resent = now_s - self._resent_s.get(link, -math.inf) < RESEND_GAP_S
            if lost and not resent and link not in raw.unavailable:
                log.warning("the PLC has lost the setpoint of %s", link)
                self._resent_s[link] = now_s
                del self.commanded[link]

    def in_maintenance(self, reading: Reading, told: OverrideRules) -> set[str]:
        out = {hold.link for hold in told.holds() if not hold.setting}
        return self._rotation.stopped_first(out, self.present(reading))

    def _review(self, wanted: Mapping[str, float], reading: Reading, stagger_s: float) -> Verdict:
        now_s, held = self._clock.elapsed_s(), self.availability.held
        now = Span(self._site.calendar, reading.time, 1, Basis.WHOLE)
        told = self._book.rules(reading.time)
        moment = Moment(
            now_s,
            self.present(reading) | held,
            reading.volume_m3,
            held.keys(),
            self.in_maintenance(reading, told),
            [*power_caps(self._site.file, now), *told.power_caps()],
            self._needs,
            self._outlook,
            list(self.peaks.caps(now_s)),
            list(self.peaks.paid_caps(now_s)),
            list(told.flow_caps()),
        )
        turns = moment.settings, {*moment.unavailable, *moment.in_maintenance}
        stages = self._rotation.stage_of(*turns)
        self.guard.setpoint_limits = {p: self._level_limits[stage] for p, stage in stages.items()}
        return self.guard.review(self._rotation.in_turn(wanted, *turns), moment, stagger_s)

    def changes(
        self, wanted: Mapping[str, float], reading: Reading, resend: bool
    ) -> dict[str, float]:
        """The settings that the guard passes and that are not in place yet; with `resend`, all.

        Raises `Unsupplied` if nothing should be written at all.
        """
        verdict = self._review(wanted, reading, self._site.control.stagger)
        if verdict.unsupplied:
            raise Unsupplied(f"the plan leaves {', '.join(verdict.unsupplied)} short of water")
        self._note_objections(verdict.objections)
        self._alarms.set("over_limit", verdict.exceeded)
        stops = {p: 0.0 for p in sorted(self.availability.to_stop) if self.commanded.get(p) != 0}
        return stops | {
            link: setting
            for link, setting in verdict.settings.items()
            if (resend or self.commanded.get(link) != setting)
            and not (setting and link in reading.unavailable)
        }

    async def send(
        self, settings: Mapping[str, float], reading: Reading, allowed: Callable[[], bool]
    ) -> str | None:
        """Write in stages, each only if all before it have arrived. Returns any fault."""
        valves = self._site.plant.valves
        for stage in _STOP_PUMPS, _OPEN_VALVES, _CLOSE_VALVES, _START_PUMPS:
            batch = {k: s for k, s in settings.items() if (k in valves, bool(s)) == stage}
            if batch and allowed():
                self._started |= {link for link, setting in batch.items() if setting}
                failed = await self._write(batch, reading)
                self._record_sent("write", batch, failed)
                arrived = {k: s for k, s in batch.items() if k not in failed}
                self._started -= {link for link, setting in arrived.items() if not setting}
                self.availability.switched(
                    {k for k, s in arrived.items() if bool(s) != bool(reading.settings[k])}
                )
                self.runs.see(self._logged(arrived, reading), self._clock.elapsed_s())
                self.commanded |= arrived
                if failed:
                    return "; ".join(f"setpoint for {k}: {why}" for k, why in failed.items())
        return await self.steering.keep() if self.steering and allowed() else None

    async def _write(self, batch: Mapping[str, float], reading: Reading) -> dict[str, str]:
        if not self.steering:
            return await self._context.plant.write(batch)
        present = self.present(reading)
        if any(batch[pump] > present[pump] for pump in batch.keys() & self._rotation.rotating):
            self.runs.called_s = self._clock.elapsed_s()
        failed = await self.steering.write(self._rotation.of_stages(batch, present))
        return {pump: why for why in failed.values() for pump in batch}

    async def advise(self, wanted: Mapping[str, float], reading: Reading) -> None:
        """Publish what would be commanded now, to the links that have a tag for it."""
        if not (tagged := self._site.advised_links):
            return
        passed = self._review(wanted, reading, stagger_s=0).settings
        advice = {link: (self.availability.held | passed)[link] for link in tagged}
        if due := {k: s for k, s in advice.items() if self._advised.get(k) != s}:
            failed = await self._context.plant.advise(due)
            self._advised |= {k: s for k, s in due.items() if k not in failed}
            self._record_sent("advice", due, failed)
            self._alarms.set("advice", {k: f"gets no advice: {why}" for k, why in failed.items()})

    def follow(self, active_plan: ActivePlan) -> None:
        self._needs = needs_of(self._site.plant, active_plan, self._needs)
        self.peaks.follow(active_plan)
        if self.steering:
            site = self._site
            self._level_limits = kept = setpoint_limits(site, active_plan.problem)
            self.steering.limits = {
                pump: own.keeping(kept[pump].lowest.start_m3 / site.area_shares.get(own.tank, 1.0))
                for pump, own in (site.whole or site).file.setpoint_limits.items()
            }
        # A server that has restarted may have lost the advice.
        self._advised = {}

    def _record_sent(self, kind: str, sent: Mapping[str, float], failed: Mapping[str, str]) -> None:
        for link, setting in sent.items():
            error = failed.get(link)
            self._context.note(kind, link, setting=setting, ok=link not in failed, error=error)

    def _note_objections(self, objections: dict[str, Objection]) -> None:
        before, self._objections, now = self._objections, objections, self._clock.now()
        for pump in before.keys() - objections.keys():
            self._context.note("guard", pump, rule="", text="")
        for pump, objection in objections.items():
            if pump in before and before[pump].rule == objection.rule:
                continue
            text, wait_s = objection.text, objection.until_s - self._clock.elapsed_s()
            if objection.rule != "stagger":
                if math.isfinite(wait_s):
                    end = (now + timedelta(seconds=wait_s)).astimezone(self._site.calendar.zone)
                    text += f" until {end:%H:%M}"
                log.warning("the guard holds %s against the plan: %s", pump, text)
            self._context.note("guard", pump, rule=objection.rule, text=text)
