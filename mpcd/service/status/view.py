"""The state of the site at one moment: /status.json, and all that the page says in words."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.control.supervisor import plc_timeout_s
from mpcd.control.worker import longest_wait_s
from mpcd.readings import UNCONFIRMED
from mpcd.service.overriding import as_json, standing
from mpcd.service.status.events import Event
from mpcd.service.status.latest import Latest, onset, words
from mpcd.service.status.reasons import Reasons
from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_adapters.journal import Record
from mpcd_models.plant import Tank

Json = dict[str, Any]
STEADY = 0.005
"""A tank that moves by less than this share of its band in an hour is called steady."""
CHECKS = {
    "scada": "Check that the OPC UA server is running, and the network to it.",
    "out_of_band": "Check the level on site, and that the tank's pumps are in auto and healthy.",
    "running_empty": "Look for a burst, and put back any pump that is out, tripped or in manual.",
    "overflowing": "Check for a pump that is in manual, held on, or does not stop.",
    "bad_reading": "Compare the instrument with the plant. Once a level is right, turn the enable"
    " tag off and on.",
    "not_following": "Check that it is in auto, and that no interlock holds it.",
    "no_flow": "Check the pump, its valves and its flow meter.",
    "burst": "Look for a burst. If the draw is known, make an override for extra demand.",
    "plc": "Check the PLC's remote switch, and its program for the heartbeat.",
    "site_file": "Run mpcd check on the site file, mend it, and reload.",
    "journal": "Check the free space on the daemon's disk.",
    "prices": "Check the source of the prices.",
}
"""What an operator should check, by an alarm's cause. docs/runbook.md says more."""
CHECK_DAEMON = 'On the daemon\'s machine, run "systemctl status mpcd" and "journalctl -u mpcd".'


def without_mpcd(site: Site) -> str:
    """Who has the pumps when mpcd falls silent."""
    if site.control.mode != "control":
        return "The PLC has the pumps, as before."
    if site.file.setpoint_limits:
        return "The PLC runs the pumps by the start and stop levels that it was last given."
    seconds = plc_timeout_s(site.control.sample)
    wait = f"{seconds // 60} min" if seconds % 60 == 0 else f"{seconds} s"
    return f"The PLC takes the pumps back {wait} after mpcd's last heartbeat."


def _warning(fill: float, margin: float) -> str | None:
    if not 0 <= fill <= 1.01:
        return "below its minimum" if fill < 0 else "above its maximum"
    if margin <= fill <= 1 - margin or not margin:
        return None
    return f"inside its {'low' if fill < margin else 'high'} margin"


@dataclass(frozen=True)
class View:
    site: Site
    latest: Latest
    active_plan: ActivePlan | None
    now: datetime
    elapsed_s: float
    alive: bool

    def as_json(self) -> Json:
        plant, newest = self.site.plant, self._newest_reading
        return {
            "site": self.site.name,
            "time": self._iso(self.now),
            "alive": self.alive,
            "read_at": newest and self._iso(newest.time),
            "stale": not self._fresh(newest),
            "mode": self.mode,
            "mode_reason": self._mode_reason,
            "alarms": self._alarms(),
            "tanks": [self._tank(k) for k in range(len(plant.tanks))],
            "stations": [self._station(station.name) for station in plant.stations],
            "pumps": [self._link(pump) for pump in plant.pumps],
            "valves": [self._link(valve) for valve in plant.valves],
            "plan": self._plan(),
            "savings": self._savings(),
            "overrides": [as_json(self.site, o, self.now) for o in standing(self.site, self.now)],
            "outage": self._outage(),
            "if_lost": f"{without_mpcd(self.site)} {CHECK_DAEMON}",
        }

    def event(self, event: Event) -> Json:
        return event._asdict() | {"time": self._iso(event.time)}

    def _outage(self) -> str | None:
        """What is out, who has the pumps, and what to check."""
        newest, lost = self._newest_reading, self.latest.alarms("scada")
        if self.alive and self._fresh(newest) and not lost:
            return None
        what = "No reading from the plant yet."
        if newest:
            since = newest.time.astimezone(self.site.calendar.zone)
            day = f"{since:%a %d %b} " * (self.now - since > timedelta(hours=12))
            what = f"No reading from the plant since {day}{since:%H:%M}. The levels shown are old."
        what = what if lost or not self._fresh(newest) else ""
        what = "Control cycles have stopped. " * (not self.alive) + what
        check = CHECKS["scada"] if lost and self.alive else CHECK_DAEMON
        return f"{what.strip()} {without_mpcd(self.site)} {check}"

    def _savings(self) -> Json | None:
        record, currency = self.latest.of("", "savings"), self.site.file.site.currency
        if not record:
            return None
        return {**record.fields, "time": self._iso(record.time), "currency": currency}

    def _iso(self, time: datetime) -> str:
        return time.astimezone(self.site.calendar.zone).isoformat(timespec="seconds")

    def _fresh(self, record: Record | None) -> bool:
        oldest = self.now - timedelta(seconds=plc_timeout_s(self.site.control.sample))
        return record is not None and record.time >= oldest

    @property
    def _newest_reading(self) -> Record | None:
        plant = self.site.plant
        found = [self.latest.of(name, "tank") for name in plant.tank_names]
        found += [self.latest.of(name, "pump") for name in plant.pumps]
        return max(filter(None, found), key=lambda record: record.time, default=None)

    @property
    def mode(self) -> str:
        if self.site.control.mode != "control":
            return "advisory"
        # With no readings there is no heartbeat, whatever the last record says.
        beating = self._fresh(self._newest_reading) and self.alive
        return "control" if self.latest.in_control and beating else "plc"

    @property
    def _mode_reason(self) -> str:
        return {
            "advisory": "mpcd plans and advises, and commands nothing",
            "control": "the pumps follow mpcd's plan",
            "plc": "mpcd has fallen silent" if self.latest.in_control else self.latest.why_not,
        }[self.mode]

    def _alarms(self) -> list[Json]:
        """The daemon's alarms, a cycle that has failed, and the limits that the plan breaks."""
        latest, onsets = self.latest, self.latest.onsets
        found = [(r.fields["cause"], words(r), onset(r)) for r in latest.alarms()]
        cycle = latest.of("", "cycle")
        error = cycle and not latest.alarms("scada") and cycle.fields["error"]
        if error and all(error != a[1] for a in found):
            found.append(("cycle", f"The last cycle failed: {error}", onsets["cycle", ""]))
        if self.active_plan and self._reasons:
            since = onsets.get(("plan", ""), self.active_plan.problem.start)
            for broken in self.active_plan.outcome.violations:
                text = self._display.broken(self.active_plan.problem.start, broken)
                found.append(("plan", f"Even in the best plan, {text}", since))
        return [
            {"cause": c, "text": text, "time": self._iso(time), "check": CHECKS.get(c)}
            for c, text, time in found
        ]

    def _recent(self, name: str, *kinds: str) -> Record | None:
        record = self.latest.of(name, *kinds)
        return record if self._fresh(record) else None

    @cached_property
    def _display(self) -> Display:
        return Display(self.site)

    def _tank(self, k: int) -> Json:
        tank, level = self.site.plant.tanks[k], self._display.level
        record = self.latest.of(tank.name, "tank", "estimate")
        fields = record.fields if record else {}
        shown = self._recent(tank.name, "shown", "tank", "estimate")
        shown = None if shown and shown.kind == "estimate" else shown
        margin = self.active_plan and float(self.active_plan.problem.margin_m3[k]) / tank.band_m3
        recent, month = self._recent(tank.name, "tank"), self.latest.of(tank.name, "month_supply")
        return {
            "name": tank.name,
            **{key: fields.get(key) for key in ("level_m", "volume_m3", "fill")},
            "margin": margin,
            "min_level": level(tank.name, tank.min_m3),
            "max_level": level(tank.name, tank.max_m3),
            "trend": recent and self._trend(tank, fields["volume_m3"]),
            "warning": _warning(fields["fill"], margin or 0) if record else None,
            "supply_hours": self._supply_hours(k, fields["volume_m3"]) if record else None,
            "month_supply": month and month.fields,
            "estimated": record is not None and record.kind == "estimate",
            "stale": not self._fresh(record),
            "level": record and level(tank.name, fields["volume_m3"]),
            "scada_level": shown and level(tank.name, shown.fields["volume_m3"]),
            "scada_tag": shown and self._scaled_tag(tank.name, shown),
        }

    def _trend(self, tank: Tank, volume_m3: float) -> str | None:
        if (fills := self.latest.fills_an_hour(tank.name)) is None:
            return None
        if abs(fills) < STEADY:
            return "steady"
        change = self._display.difference(tank.name, volume_m3 + fills * tank.band_m3, volume_m3)
        return f"{'rising' if fills > 0 else 'falling'} {change} an hour"

    def _supply_hours(self, k: int, volume_m3: float) -> float | None:
        """Hours of supply by the last forecast. None for a tank without customers."""
        if not (active_plan := self.active_plan):
            return None
        problem, now_s = active_plan.problem, np.array([self.elapsed_s - active_plan.origin_s])
        held_m3 = np.full((1, len(problem.plant.tanks)), volume_m3)
        hours = round(float(self.site.storage.hours(problem.demand_m3h, now_s, held_m3)[0, k]), 1)
        return hours if problem.plant.has_customers(problem.step_demand_m3)[k] else None

    def _scaled_tag(self, tank: str, shown: Record) -> float | None:
        """The tag's own number, such as a percentage, where that is not the level."""
        tag = self.site.file.opcua and self.site.opcua.tanks[tank]
        return shown.fields.get("tag") if tag and (tag.scale, tag.offset) != (1, 0) else None

    def _station(self, name: str) -> Json:
        record = self._recent(name, "station")
        m3h = record.fields.get("metered_m3h") if record else None
        flow = None if m3h is None else self._display.flow(name, m3h)
        return {"name": name, "flow_m3h": m3h, "flow": flow}

    @cached_property
    def _reasons(self) -> Reasons | None:
        """The reasons for the plan; None once it is out of date."""
        active_plan, wait_s = self.active_plan, longest_wait_s(self.site.control.time_limit)
        if not active_plan or self.elapsed_s > active_plan.step_end_s + wait_s:
            return None
        levels = (self.latest.of(name, "tank", "estimate") for name in self.site.plant.tank_names)
        volume_m3 = {r.name: r.fields["volume_m3"] for r in levels if r and self._fresh(r)}
        # Until the next plan has come, the pumps stay as the first step left them.
        now_s = min(self.elapsed_s, active_plan.step_end_s - 1) - active_plan.origin_s
        zone, currency = self.site.calendar.zone, self.site.file.site.currency
        return Reasons(active_plan, now_s, volume_m3, zone, currency)

    def _link(self, name: str) -> Json:
        record, reasons = self._recent(name, "pump", "valve"), self._reasons
        setting = record.fields["setting"] if record else None
        write = self.latest.of(name, "write") if self.mode == "control" else None
        command = write.fields["setting"] if write and write.fields["ok"] else None
        kept_out = self.latest.alarms("unavailable", "not_following", "no_flow")
        fault = next((r.fields["text"] for r in kept_out if r.fields["subject"] == name), None)
        # A tag that is merely not good leaves a running pump with the plan.
        fault = None if fault == UNCONFIRMED and command else fault
        planned = reasons.wanted(name) if reasons and not fault else None
        return {
            "name": name,
            "setting": setting,
            "status": record and record.fields.get("status", setting),
            "command": command,
            "planned_on": planned,
            "fault": fault,
            "reason": f"It {fault}; mpcd leaves it alone." if fault else self._why(name, setting),
            "next": self._next(name, setting, reasons) if reasons and not fault else None,
        }

    def _verbs(self, name: str) -> tuple[str, str]:
        return ("close", "open") if name in self.site.plant.valves else ("stop", "start")

    def _why(self, name: str, setting: float | None) -> str:
        if setting is None:
            return "There is no recent reading of it."
        for own in standing(self.site, self.now):
            held = own.kind in ("pump_out", "hold_on") and name in own.subjects(self.site.file)
            if held and own.in_force(self.now) and bool(setting) == (own.kind == "hold_on"):
                how = "Held on" if setting else "Out of service"
                return f"{how} until {self._display.time(own.until)}: {own.reason or own.text}."
        if not (reasons := self._reasons):
            in_charge = "" if self.mode == "control" else " The PLC is in charge."
            return f"There is no current plan.{in_charge}"
        wanted = reasons.wanted(name)
        agrees, verb = wanted == bool(setting), self._verbs(name)[wanted]
        if self.mode != "control":
            advice = "leave it as it is" if agrees else f"{verb} it now"
            return f"The PLC is in charge. Advice: {advice}. {reasons.why(name)}"
        if (guard := self.latest.of(name, "guard")) and guard.fields["rule"]:
            return f"The guard holds it against the plan: {guard.fields['text']}."
        return reasons.why(name) if agrees else f"Due to {verb}. {reasons.why(name)}"

    def _next(self, name: str, setting: float | None, reasons: Reasons) -> str:
        verbs, wanted, second = self._verbs(name), reasons.wanted(name), reasons.switch_s(name)
        steps = [] if setting is None or bool(setting) == wanted else [f"{verbs[wanted]} now"]
        steps += [] if second is None else [f"{verbs[not wanted]} at {reasons.when(second)}"]
        still = f"no change before {reasons.when(reasons.active_plan.problem.duration_s)}"
        return "advice: " * (self.mode != "control") + (", ".join(steps) or still)

    def _plan(self) -> Json | None:
        if not (active_plan := self.active_plan):
            return None
        start = active_plan.problem.start
        return {
            "start": self._iso(start),
            "hours": round(active_plan.problem.duration_s / 3600, 2),
            "current": self._reasons is not None,
            "planner": active_plan.plan.planner,
            "cost": round(active_plan.outcome.cost, 2),
            "currency": self.site.file.site.currency,
            "kwh": round(active_plan.outcome.kwh, 1),
            "events": [
                {"time": self._iso(start + timedelta(seconds=t)), "name": link, "setting": setting}
                for t, link, setting in active_plan.plan.schedule.events()
            ],
        }
