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
    switched = np.diff(settings, axis=0)[~problem.on_grid(edges_s[1:-1])].any(axis=0)
    for link in np.array(schedule.links)[switched].tolist():
        text = f"{link} switches off the {problem.rules.grid_s // 60} min grid"
        yield Violation("grid", link, text)
    for hold in problem.holds:
        held = settings[during(hold.from_s, hold.until_s, edges_s), schedule.links.index(hold.link)]
        if not np.allclose(held, hold.setting):
            how = {0.0: "off", 1.0: "on"}.get(hold.setting, f"at speed {hold.setting:g}")
            text = f"{hold.link} is held {how}, but the schedule changes it"
            yield Violation("hold", hold.link, text, Priority.PLANT_LIMIT)
    if problem.hydraulics:
        return
    for station, distinct, _ in distinct_settings(problem.plant, 1.0 * run.running):
        for running in (own for own in distinct if not station.allows(own.keys())):
            pumps = " + ".join(pump for pump in station.pumps if pump in running)
            text = f"station {station.name} has no state {pumps}"
            yield Violation("combination", station.name, text, Priority.PLANT_LIMIT)
