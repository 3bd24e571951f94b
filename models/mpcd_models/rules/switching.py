"""What no planner may choose at all: switches off the grid, held pumps, unlisted states."""

from collections.abc import Iterator

import numpy as np

from mpcd_models.mass_balance import distinct_settings
from mpcd_models.problem import Problem
from mpcd_models.profile import during
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


def check(problem: Problem, schedule: Schedule, run: Trajectory) -> Iterator[Violation]:
    edges_s, settings = schedule.settings.edges_s, schedule.settings.values
    off_grid = (np.diff(settings, axis=0) != 0) & ~problem.on_grid(edges_s[1:-1])[:, None]
    for i in np.flatnonzero(off_grid.any(axis=0)).tolist():
        text = f"{schedule.links[i]} switches off the {problem.rules.grid_s // 60} min grid"
        yield Violation(
            "grid", schedule.links[i], text, second=int(edges_s[1 + off_grid[:, i].argmax()])
        )
    for hold in problem.holds:
        changed = ~np.isclose(settings[:, schedule.links.index(hold.link)], hold.setting)
        if (changed := changed & during(hold.from_s, hold.until_s, edges_s)).any():
            first_s = max(int(edges_s[changed.argmax()]), hold.from_s)
            how = {0.0: "off", 1.0: "on"}.get(hold.setting, f"at speed {hold.setting:g}")
            text = f"{hold.link} is held {how}, but the schedule changes it"
            yield Violation("hold", hold.link, text, Priority.PLANT_LIMIT, first_s)
    if problem.hydraulics:
        return
    for station, distinct, which in distinct_settings(problem.plant, 1.0 * run.running):
        for i, running in (own for own in enumerate(distinct) if not station.allows(own[1].keys())):
            first_s = int(run.edges_s[(which == i).argmax()])
            pumps = " + ".join(pump for pump in station.pumps if pump in running)
            text = f"station {station.name} has no state {pumps}"
            yield Violation("combination", station.name, text, Priority.PLANT_LIMIT, first_s)
