"""The loop that runs at each reading: read, ask whether mpcd may control, and apply the plan."""

import asyncio
import logging
from contextlib import suppress
from datetime import timedelta

from mpcd.control.active_plan import ActivePlan
from mpcd.control.alarms import Alarms
from mpcd.control.clock import Clock
from mpcd.control.dispatch import Dispatcher, Unsupplied
from mpcd.control.metering.meters import PowerMeters
from mpcd.control.monitor import PlantMonitor
from mpcd.control.outlook import Outlook
from mpcd.control.override_book import OverrideBook
from mpcd.control.prices import KnownPrices
from mpcd.control.supervisor import HANDED_BACK, NOT_FOLLOWING, Cause, Mode, Supervisor, Veto
from mpcd.control.suspension import Suspension
from mpcd.control.tank_risks import TankRisks
from mpcd.control.worker import longest_wait_s
from mpcd.readings import PlantError, PlantLink, Reading, recorded
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Recorder

log = logging.getLogger(__name__)

CLEAR_OF_RISK = 1.5
"""To be taken over, tanks must be safe for this many times as long as to be kept."""


class InnerLoop:
    """It needs no solver. The caller holds `lock` around `scan` and `apply_plan`."""

    def __init__(
        self,
        site: Site,
        plant: PlantLink,
        clock: Clock,
        record: Recorder,
        alarms: Alarms,
        prices: KnownPrices,
        book: OverrideBook,
        suspension: Suspension,
        lock: asyncio.Lock,
    ) -> None:
        self._book, self._suspension, self.lock = book, suspension, lock
        self._site, self._clock, self._alarms, self._prices = site, clock, alarms, prices
        self.meters = PowerMeters(site, clock, record, prices)
        self.monitor = PlantMonitor(site, plant, clock, record, alarms, book)
        self.outlook = Outlook(site, self.monitor.expected)
        self.dispatcher = Dispatcher(
            site, plant, clock, record, alarms, self._suspension, self.outlook, book
        )
        self.supervisor = Supervisor(
            site.control, plant, clock, record, alarms, self.dispatcher.release
        )
        self._risks = TankRisks(site, self.outlook)
        self.active_plan: ActivePlan | None = None

    def recall(self, journal: Journal) -> None:
        """Starts, runs and rests, setpoints and failed sensors carry over a restart."""
        now, now_s = self._clock.now(), self._clock.elapsed_s()
        for reading in recorded(journal, now - timedelta(days=1, minutes=5), now):
            self.dispatcher.runs.see(reading.settings, now_s - (now - reading.time).total_seconds())
        self._suspension.recall(journal)
        self.dispatcher.recall(journal)
        self.monitor.recall(journal)
        self.meters.recall(journal)

    def succeed(self, old: "InnerLoop") -> None:
        self.supervisor.succeed(old.supervisor)
        if self.supervisor.held:
            self.dispatcher.succeed(old.dispatcher)

    def follow(self, active_plan: ActivePlan) -> None:
        self.active_plan = active_plan
        self.dispatcher.follow(active_plan)
        self.meters.follow(active_plan)

    async def scan(self) -> Reading:
        """Hands back unless the reading allows control. Raises `PlantError` if it is incomplete."""
        supervisor = self.supervisor
        self._book.see(self._clock.now())
        if supervisor.lapsed:
            await supervisor.hand_back(Veto(Cause.LINK, "the heartbeat has lapsed"))
        try:
            reading, estimate = await self.monitor.scan(self.active_plan, self.dispatcher.commanded)
        except PlantError as error:
            await supervisor.hand_back(Veto(Cause.LINK, str(error)))
            raise
        self._suspension.see(reading)
        await self.dispatcher.see(reading, estimate, self.monitor.raw, self.monitor.enabled_anew)
        self._prices.see(reading.prices)
        self.meters.see(reading, estimate)
        self.dispatcher.peaks.see(self._clock.elapsed_s(), self.meters.draws)
        if lacking := reading.lacking(self._site.plant):
            reason = f"no good reading of {', '.join(lacking)}"
            await supervisor.hand_back(Veto(Cause.PLANT, reason))
            raise PlantError(reason)
        self.outlook.see(self._clock.elapsed_s(), estimate, self.dispatcher.runs.switched_s)
        if reading.remote or self.dispatcher.availability.obeyed or not reading.enabled:
            self._alarms.set("plc", {})
        veto, in_control = self._veto(reading), supervisor.mode is Mode.IN_CONTROL
        if veto and veto.cause is Cause.DISOBEDIENCE and in_control:
            self._suspension.count_failure(veto.reason)
        await supervisor.review(veto, reading.remote)
        if supervisor.mode is Mode.SETTLING:
            await self.dispatcher.release()  # the usual levels may not have arrived before
        return reading

    def _veto(self, reading: Reading) -> Veto | None:
        availability, at_risk = self.dispatcher.availability, self._at_risk(reading)
        if self._site.control.mode != "control":
            return Veto(Cause.OPERATOR, "the mode is advisory")
        if not reading.enable_known:
            return Veto(Cause.LINK, "the enable tag is not good")
        if not reading.enabled:
            return Veto(Cause.OPERATOR, "the enable tag is off")
        if self._suspension.reason:
            return Veto(Cause.OPERATOR, self._suspension.reason)
        if self.supervisor.held and reading.heartbeat == HANDED_BACK:
            return Veto(Cause.LINK, "the PLC has lost the heartbeat, as in a restart")
        if availability.overridden:
            return Veto(Cause.DISOBEDIENCE, NOT_FOLLOWING)
        cause = Cause.DISOBEDIENCE if availability.disobeying else Cause.PLANT
        if availability.held.keys() >= set(self._site.plant.pumps):
            return Veto(cause, "no pump can be commanded")
        return Veto(cause, at_risk) if at_risk else None

    def _at_risk(self, reading: Reading) -> str:
        dispatcher = self.dispatcher
        held = dict.fromkeys(dispatcher.in_maintenance(reading), 0.0) | dispatcher.availability.held
        lead_s = self._site.control.recovery * (1 if self.supervisor.held else CLEAR_OF_RISK)
        risks = self._risks.find(self._clock.elapsed_s(), held, lead_s)
        for cause, low in (("running_empty", True), ("overflowing", False)):
            self._alarms.set(cause, {risk.tank: risk.text for risk in risks if risk.low == low})
        return "; ".join(f"{risk.tank} {risk.text}" for risk in risks if risk.plc_may_help)

    async def apply_plan(self, reading: Reading, new_plan: bool) -> str | None:
        """Only a new plan takes control. Returns what went wrong, if anything."""
        active_plan, dispatcher, supervisor = self.active_plan, self.dispatcher, self.supervisor
        if supervisor.stopping or not (active_plan or supervisor.held):
            return None
        if active_plan:
            wanted = active_plan.settings(self._clock.elapsed_s())
        else:  # between a reload and its first plan, only the guard switches a pump
            wanted = dispatcher.present(reading)
        await dispatcher.advise(wanted, reading)
        if not supervisor.may_write or not (new_plan or supervisor.held):
            return None
        changes: dict[str, float] = {}
        try:
            changes = dispatcher.changes(wanted, reading, resend=new_plan)
            fault = await dispatcher.send(changes, reading, lambda: supervisor.may_write)
        except Unsupplied as error:
            fault = str(error)
        if active_plan and new_plan:
            supervisor.follow(
                active_plan.step_end_s + longest_wait_s(self._site.control.time_limit)
            )
        # If a setpoint fails, the PLC gets no half of a plan.
        veto = (
            Veto(Cause.PLANT, fault) if fault else await supervisor.beat(reading.remote is not None)
        )
        if veto:
            await supervisor.hand_back(veto, attempt=True)
        if changes and not supervisor.stopping:
            # The mass balance needs the flows on both sides of a switch.
            with suppress(PlantError):
                await self.scan()
        return veto.reason if veto else None

    async def stop(self, reason: str | None) -> None:
        self.supervisor.stopping = True
        async with self.lock:
            await self.supervisor.stop(reason)
