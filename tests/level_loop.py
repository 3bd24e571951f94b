"""A site that is steered through level setpoints, and the controller on its audited plant."""

import asyncio
import copy
from datetime import timedelta

import numpy as np
import pandas as pd

from audited_plant import PERFECT, AuditedPlant
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import InProcess
from mpcd_adapters.journal import Journal
from mpcd_models.profile import Profile
from sites import MONDAY, SITE, daily_demand, site

HOUR = timedelta(hours=1)
LEVELS = """
[level_setpoints."{pump}"]
usual = ["1100 m3", "1650 m3"]
start = ["240 m3", "1680 m3"]
stop = ["320 m3", "1760 m3"]

[level_setpoints.P2]
usual = ["700 m3", "1300 m3"]
"""
CONTROL = "[control]", '[control]\nmode = "control"\nmin_run = "10 min"\nmin_rest = "10 min"'
FAST = 'mode = "control"', 'mode = "control"\nmethod = "dp"'
TAG_EDITS = [
    ('heartbeat = "nsu=urn:test:plc;s=Beat"', ""),
    *(
        (
            f'command = "nsu=urn:test:plc;s={p}.Run"',
            f'start_level = "ns=2;s={p}.Lo", stop_level = "ns=2;s={p}.Hi"',
        )
        for p in ("P1", "P2")
    ),
]


def seed_history(loaded, journal, m3h, now):
    """The tower's hourly demand up to `now`."""
    times = pd.date_range(end=now - HOUR, periods=len(m3h), freq="h")
    DemandTable(loaded, "history", pd.DataFrame({"tower": m3h.round(2)}, times)).seed(journal, now)


class Loop:
    """The controller on an audited plant, whose PLC is noted after each single setpoint."""

    def __init__(self, folder, hours, *edits, flaws=PERFECT, levels=LEVELS):
        self.site = site(folder, CONTROL, *edits, text=SITE + levels)
        self.clock, self.journal = SimulatedClock(MONDAY, MONDAY + hours * HOUR), Journal()
        demand = Profile(np.arange(hours + 169) * 3600, daily_demand(hours + 168)[:, None])
        truth = self.site.problem(MONDAY, (hours + 168) * 3600, demand)
        seed_history(self.site, self.journal, daily_demand(168), MONDAY)
        self.plant = AuditedPlant(self.site, truth, self.clock, flaws)
        self.plant.steer_by(self.site.file.setpoint_limits)
        self.plant.write_levels, self.left, self.refusing = self._write_levels, [], False
        self.writes = []
        """Each has its hour, its pump, and a start or a stop level."""
        self.controller = self.started()

    def started(self):
        planning = InProcess(self.site.control.method)
        controller = Controller(self.site, self.plant, self.clock, self.journal, planning, list)
        controller.schedule()
        return controller

    def restarted(self, until):
        """As after `kill -9`: the old controller has no last word."""
        self.clock._due, self.clock._end = [], MONDAY + until * HOUR
        self.controller = self.started()
        return self

    async def _write_levels(self, moves):
        if self.refusing:
            return dict.fromkeys(moves, "refused")
        for pump, (start_m3, stop_m3) in moves.items():
            for one in ((start_m3, None), (None, stop_m3)):
                if one != (None, None):
                    self.writes.append(((self.clock.now() - MONDAY) / HOUR, pump, *one))
                    self.plant.move_levels({pump: one})
                    second = int((self.clock.now() - MONDAY).total_seconds())
                    volume_m3 = float(self.plant._volume_m3[0])
                    self.left.append((second, volume_m3, copy.deepcopy(self.plant.level_plc)))
        return {}

    def at(self, hours, action):
        async def job():
            action()

        self.clock.at(MONDAY + hours * HOUR, job)

    def run(self):
        asyncio.run(self.clock.run(asyncio.Event()))
        return self

    def of(self, kind):
        return self.journal.read([kind], MONDAY, self.clock.now())

    def alarms(self):
        """The words of those that are active."""
        active = (r for r in self.journal.latest("alarm") if r.fields["active"])
        return {r.name: r.fields["text"] for r in active}

    def spells(self):
        """The hours at which control was taken and handed back."""
        changes = self.of("authority")
        return [(round((r.time - MONDAY) / HOUR, 1), r.fields["in_control"]) for r in changes]

    @property
    def at_usual_levels(self):
        limits = self.site.file.setpoint_limits
        return self.plant.level_plc.levels == {pump: own.usual for pump, own in limits.items()}
