"""From the LP's shares to starts and stops: one group after another is given whole runs."""

from collections.abc import Set

import numpy as np

from mpcd_models.planners.city.corridor import states_within
from mpcd_models.planners.city.draft import NO_FLOW_M3H, DraftSchedule
from mpcd_models.planners.city.duties import downstream_first
from mpcd_models.planners.city.limits import bands, dearest_m3
from mpcd_models.planners.city.runs import Task, cheapest_states, cost_of
from mpcd_models.planners.city.tasks import Tasks
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.starts import StartLimit

HASTY_REACH_SLOTS = (2, 4, 8, 20)
TIDY = 0.01
"""A start is taken to cost this share of a slot's pumping, so that none is made for nothing."""
DEARER_STARTS, MOST_TRIES = 6, 16


class RunLayout:
    def __init__(self, draft: DraftSchedule) -> None:
        problem, duties = draft.problem, draft.duties
        self.draft, self._limits, self._start_limit = draft, limits_of(problem), StartLimit(problem)
        self._tasks = Tasks(draft, self._limits)
        self._per_m3 = dearest_m3(problem, self._limits, duties)
        self._bands = bands(problem, self._limits, draft.edges_s, room=0)
        self._start_prices: dict[int, Floats] = {}
        self._order = [g for i in downstream_first(problem.plant) for g in duties.groups_of(i)]

    def lay(self, deadline: Deadline) -> None:
        """A first pass, in which each group leaves room for the next. If late, it hurries."""
        room = 3 * self._per_m3 / self._tasks.breach
        roomy = bands(self.draft.problem, self._limits, self.draft.edges_s, room)
        for g in self._order:
            if (states := self._steady(g)) is None:
                task = self._tasks.of_group(g, roomy)
                states = self._runs(g, task, np.inf) if deadline() > 0 else self._hasty(g, task)
            self.draft.give(g, states)

    def improve(self, deadline: Deadline, troubled: Set[str]) -> None:
        """Groups at `troubled` tanks, sources or pumps come first.

        Those that never switch seldom gain, unless there is a limit to mend.
        """
        draft = self.draft
        at_fault = [
            not troubled.isdisjoint([s.feeds, s.draws_from, *group.pumps])
            for s in draft.problem.plant.stations
            for group in s.groups
        ]
        for g in sorted(self._order, key=lambda g: not at_fault[g]):
            if deadline() > 0 and (troubled or np.ptp(draft.states[:, g])):
                task = self._tasks.of_group(g, self._bands)
                states = self._runs(g, task, task.short_penalty)
                # The search is not exact, so it may miss the runs that the group has.
                if self._cost(g, task, states) < self._cost(g, task, draft.states[:, g]):
                    draft.give(g, states)

    def _steady(self, g: int) -> Ints | None:
        """One state throughout, if the group's share of the LP is just that."""
        draft, own = self.draft, self.draft.duties.of_group[g]
        same = np.isclose(draft.flow_m3h[:, g, None], draft.duties.flow_m3h[own], atol=NO_FLOW_M3H)
        steady = (same & draft.allowed[:, own]).all(axis=0)
        states = np.full(len(draft.hours), steady.argmax())
        return states if steady.any() and not self._too_many_starts(g, states).any() else None

    def _runs(self, g: int, task: Task, dearest_start: float) -> Ints:
        """Starts are made dearer, up to the last one too many, until they keep their limit."""
        tidy = TIDY * self._per_m3 * task.volume_m3.max()
        prices = self._start_prices.setdefault(g, np.full(len(self.draft.hours), tidy))
        np.minimum(prices, dearest_start, out=prices)
        for _ in range(MOST_TRIES):
            states = cheapest_states(task, prices)
            excess = np.flatnonzero(self._too_many_starts(g, states))
            if not len(excess) or prices[excess[-1]] >= dearest_start:
                break
            raised = prices[: excess[-1] + 1]
            raised[:] = np.minimum(raised * DEARER_STARTS, dearest_start)
        return states

    def _hasty(self, g: int, task: Task) -> Ints:
        """The corridor is widened until the starts keep their limit."""
        dearer = task.cost - task.cost.min(axis=1, keepdims=True)
        usable = dearer <= self._per_m3 * task.volume_m3.max(axis=1, keepdims=True) * 1.001
        # The state that its share needs is usable at any price.
        share_m3 = (self.draft.flow_m3h[:, g] - NO_FLOW_M3H) * self.draft.hours
        spare_m3 = task.volume_m3 - share_m3[:, None]
        spare_m3[(spare_m3 < 0) | np.isinf(task.cost)] = np.inf
        usable |= np.isfinite(spare_m3) & (spare_m3 == spare_m3.min(axis=1, keepdims=True))
        for slots in HASTY_REACH_SLOTS:
            states = states_within(task, usable, slots * task.volume_m3.max())
            if not self._too_many_starts(g, states).any():
                break
        return states

    def _cost(self, g: int, task: Task, states: Ints) -> float:
        return cost_of(task, states) + task.short_penalty * float(
            self._too_many_starts(g, states).max()
        )

    def _too_many_starts(self, g: int, states: Ints) -> Floats:
        """By slot, how far past their limits the pumps are."""
        problem, duties = self.draft.problem, self.draft.duties
        on, pumps = duties.running[g][states], duties.pumps[g]
        first = problem.running_before[pumps] if problem.past else on[-1]
        started = on & ~np.vstack([first, on[:-1]])
        return np.asarray(
            self._start_limit.excess(started, self.draft.edges_s[:-1], pumps).sum(axis=1)
        )
