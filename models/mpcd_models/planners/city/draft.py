"""A schedule in the making. Groups that have no runs yet pump their shares of the LP."""

import numpy as np

from mpcd_models.planners.city.duties import Duties, held
from mpcd_models.planners.city.pumping import Pumping
from mpcd_models.planners.city.steps import slot_edges_s
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.schedule import Schedule

NO_FLOW_M3H = 0.01


class DraftSchedule:
    """Its states, flows and powers are [slot, group]."""

    def __init__(
        self, problem: Problem, duties: Duties, pumping: Pumping, most_kw: Profile | None
    ) -> None:
        self.problem, self.duties = problem, duties
        self.edges_s, self.may_switch = edges_s, may_switch = slot_edges_s(problem)
        self.hours = np.diff(edges_s) / HOUR_S
        self.flow_m3h = pumping.flow_m3h.at(edges_s[:-1])
        self.power_kw = pumping.power_kw.at(edges_s[:-1])
        self.states = np.full(self.flow_m3h.shape, -1)
        # A hold lasts from the last point of the grid before it to the first after it.
        begins = np.r_[True, may_switch[1:]]
        grid_s = np.r_[edges_s[:-1][begins], edges_s[-1]]
        self._held = held(problem, grid_s, 0 if may_switch[0] else grid_s[1])[begins.cumsum() - 1]
        self.allowed = duties.allowed(self._held)
        """[slot, duty]"""
        planned_kw = most_kw.at(edges_s[:-1]) if most_kw else self.power_kw
        self.planned_kw = np.where(np.isfinite(planned_kw), planned_kw, self.power_kw)
        self.claimed_kw = np.zeros_like(planned_kw)
        """What each group draws, or may draw at any moment once it has runs."""
        if most_kw:
            used = np.isfinite(planned_kw) & (self.flow_m3h > NO_FLOW_M3H)
            self.claimed_kw[used] = planned_kw[used]

    def give(self, g: int, states: Ints) -> None:
        duties = self.duties
        self.states[:, g] = states
        self.flow_m3h[:, g] = duties.flow_m3h[duties.idle[g] + states]
        self.power_kw[:, g] = self.claimed_kw[:, g] = duties.power_kw[duties.idle[g] + states]

    def begin_with(self, head: Schedule) -> None:
        """Holds every pump to `head` for as long as it lasts."""
        seconds = self.edges_s[self.edges_s < head.duration_s]
        columns = [head.links.index(link) for link in self.problem.plant.links]
        self._held[: len(seconds)] = head.settings.at(seconds)[:, columns]
        self.allowed = self.duties.allowed(self._held)
        for g, own in enumerate(self.duties.of_group):
            begun = self.allowed[: len(seconds), own].argmax(axis=1)
            self.give(g, np.r_[begun, self.states[len(seconds) :, g]])

    def others(self, g: int, per_station: Floats, values: Floats, laid: bool = False) -> Floats:
        """By slot, a weighted sum over the other groups; with `laid`, over those that have runs."""
        weights = per_station[self.duties.group_station] * (self.states[0] >= 0 if laid else 1)
        weights[g] = 0
        used = np.flatnonzero(weights)
        return np.asarray(values[:, used] @ weights[used])

    def schedule(self) -> Schedule:
        by_group = enumerate(self.duties.settings)
        chosen = np.hstack([settings[self.states[:, g]] for g, settings in by_group])
        # A pump that is held on keeps the listed speed that was chosen for it.
        settings = np.where(np.isnan(self._held) | (chosen * self._held > 0), chosen, self._held)
        return Schedule.from_steps(self.problem.plant.pumps, self.edges_s, settings)
