"""The status page beside the real controller and a simulated plant, on a clock that waits."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import urllib3

from audited_plant import AuditedPlant
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.worker import InProcess
from mpcd.service.health import Health
from mpcd.service.status.logins import Logins
from mpcd.service.status.server import StatusPage
from mpcd_adapters.journal import Journal
from mpcd_models.profile import Profile
from servers import free_port
from sites import MONDAY, SITE, site


@dataclass
class Running:
    url: str
    clock: SimulatedClock
    plant: AuditedPlant
    controller: Controller
    journal: Journal

    async def ask(self, path="", method="GET", **more):
        return await asyncio.to_thread(
            urllib3.request, method, self.url + path, retries=False, timeout=120, **more
        )

    async def status(self):
        return (await self.ask("status.json")).json()

    async def wait(self, **span):
        """Time passes, and the jobs that have been scheduled run."""
        self.clock._end += timedelta(**span)
        await self.clock.run(asyncio.Event())


def serve(folder, visit, *edits, port=None, status="", method="level", text=SITE, link=None):
    """`link` makes the controller's way to the plant, which is otherwise a direct one."""
    port = port or free_port()
    own = site(folder, *edits, text=f'{text}\n[status]\nlisten = "127.0.0.1:{port}"\n{status}')
    own = own.with_control(mode="control", method=method, stagger=0)
    clock, journal = SimulatedClock(MONDAY, MONDAY), Journal(own.journal_path)
    demand = Profile(np.array([0, 86400]), own.typical_demand_m3h[None])
    plant = AuditedPlant(own, own.problem(MONDAY, 86400, demand), clock)
    health = Health(own, clock)
    page = StatusPage(own, clock, journal, health, Logins())

    def observe(records):
        health.observe(records)
        page.observe(records)

    async def run():
        way = link(own, plant, clock) if link else plant
        controller = Controller(own, way, clock, journal, InProcess(method), observe)
        async with page.served(controller):
            await visit(Running(f"http://127.0.0.1:{port}/", clock, plant, controller, journal))

    try:
        asyncio.run(run())
    finally:
        journal.close()
