"""The loop that runs at each reading: read, ask whether mpcd may control, and apply the plan."""

import logging
from contextlib import suppress

from mpcd.control.active_plan import ActivePlan
from mpcd.control.context import Context
from mpcd.control.dispatch import Dispatcher, Unsupplied
from mpcd.control.metering.meters import PowerMeters
from mpcd.control.monitor import PlantMonitor
from mpcd.control.outlook import Outlook
from mpcd.control.override_book import OverrideBook
from mpcd.control.prices import KnownPrices
from mpcd.control.supervisor import (
    HANDED_BACK,
    NOT_FOLLOWING,
    Cause,
    Mode,
    Supervisor,
    Suspension,
    Veto,
)
from mpcd.control.tank_risks import TankRisks
from mpcd.control.worker import longest_wait_s
from mpcd.readings import PlantError, Reading

log = logging.getLogger(__name__)

CLEAR_OF_RISK = 1.5
"""To take control, the tanks must be safe for this many times `control.recovery`."""


class InnerLoop:
    """Estimator, guard and supervisor, which need no solver. Calls must not overlap."""

    def __init__(
        self, context: Context, prices: KnownPrices, book: OverrideBook, suspension: Suspension
    ) -> None:
        self._site, self._clock, self._alarms = context.site, context.clock, context.alarms
        self._prices, self._book, self._suspension = prices, book, suspension
        self.meters, self.monitor = PowerMeters(context, prices), PlantMonitor(context, book)
        self.outlook = Outlook(self._site, self.monitor.expected)
        self.dispatcher = Dispatcher(context, suspension, self.outlook, book)
        self.supervisor = Supervisor(context, self.dispatcher.release)
        self._risks = TankRisks(self._site, self.outlook)
        self.active_plan: ActivePlan | None = None

    def succeed(self, old: "InnerLoop") -> None:
        self.supervisor.succeed(old.supervisor)
        if self.supervisor.held:
            self.dispatcher.succeed(old.dispatcher)

    def follow(self, active_plan: ActivePlan) -> None:
        self.active_plan = active_plan
        self.dispatcher.follow(active_plan)
        self.meters.follow(active_plan)

    async def scan(self) -> Reading:
        """Read the plant, and hand back if need be. An incomplete reading is a `PlantError`."""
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
        if reading.enabled is None:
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
        out = dispatcher.in_maintenance(reading, self._book.rules(reading.time))
        held = dict.fromkeys(out, 0.0) | dispatcher.availability.held
        lead_s = self._site.control.recovery * (1 if self.supervisor.held else CLEAR_OF_RISK)
        risks = self._risks.find(self._clock.elapsed_s(), held, lead_s)
        for cause, low in (("running_empty", True), ("overflowing", False)):
            self._alarms.set(cause, {risk.tank: risk.text for risk in risks if risk.low == low})
        return "; ".join(f"{risk.tank} {risk.text}" for risk in risks if risk.plc_may_help)

    async def apply_plan(self, reading: Reading, new_plan: bool) -> str | None:
        """Write the plan's settings, and beat. Only a new plan takes control. Returns any fault."""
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
            next_plan_s = longest_wait_s(self._site.control.time_limit)
            supervisor.follow(active_plan.step_end_s + next_plan_s)
        # No heartbeat follows a setpoint that has failed, so the PLC never runs half a plan.
        confirmable = reading.remote is not None
        veto = Veto(Cause.PLANT, fault) if fault else await supervisor.beat(confirmable)
        if veto:
            await supervisor.hand_back(veto, attempt=True)
        if changes and not supervisor.stopping:
            # The mass balance needs the flows on both sides of a switch.
            with suppress(PlantError):
                await self.scan()
        return veto.reason if veto else None
