"""Plans kept on disk, so that a replay which was interrupted need not solve them again.

The resumed replay runs through the same cycles with the saved plans, and so ends exactly as an
unbroken one would.
"""

import hashlib
import json
import os
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np

from mpcd.control.worker import Worker
from mpcd.site.site import Site
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule


def _digest(*parts: object) -> str:
    data = (
        part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode() for part in parts
    )
    return hashlib.sha256(b"\0".join(data)).hexdigest()[:32]


class SavedPlans(Worker):
    """A planning process that saves each plan. A failed write only costs the chance to resume."""

    def __init__(self, site: Site, truth: Problem) -> None:
        super().__init__(site.control.method)
        model = site.network and site.network.inp
        name = _digest(version("mpcd"), site.file, model, truth.start, truth.demand_m3h.values)
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._path = cache / "mpcd" / f"replay-{name}.jsonl"
        self.saved: dict[str, str] = {}
        with suppress(OSError):
            # The last line may have been cut short.
            lines = self._path.read_text(errors="replace").splitlines()
            self.saved = {line[:32]: line[32:] for line in lines if line.endswith("}")}

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        series = problem.demand_m3h.values, problem.prices.values
        key = _digest(problem.start, problem.initial_m3, problem.margin_m3, *series)
        with suppress(KeyError, ValueError):
            kept = json.loads(self.saved.pop(key))
            settings = Profile(np.array(kept["edges_s"]), np.array(kept["settings"]))
            schedule = Schedule(tuple(kept["links"]), settings)
            return Plan(schedule, kept["planner"], kept["gap"])
        plan = await super().plan(problem, time_limit_s)
        kept = {
            "links": plan.schedule.links,
            "edges_s": plan.schedule.settings.edges_s.tolist(),
            "settings": plan.schedule.settings.values.tolist(),
            "planner": plan.planner,
            "gap": plan.gap,
        }
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                file.write(f"\n{key}{json.dumps(kept, separators=(',', ':'))}")
        return plan

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink()
