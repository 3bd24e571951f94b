"""A local search over trigger levels, for models that the linearisation does not suit.

Where a pump fills its tank within a step, or EPANET's own results jump, a change of timing has no
steady effect. Triggers feed the level back, so each candidate keeps itself near its limits. The
search starts from the model's own controls.
"""

from contextlib import suppress
from copy import deepcopy

import numpy as np

from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.linear.horizon import SPARE
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.network.trigger_levels import CHEAP, DEAR, TriggerControl, Triggers
from mpcd_models.profile import HOUR_S, Floats, Ints

TOP_UP_H = 2, 6
"""The first triggers that are tried top their tanks up for so long before the end."""


def _following(timetable: Floats, tanks: Ints) -> Triggers:
    start_m3, stop_m3 = np.full((2, 2, len(tanks)), np.nan)
    return Triggers(timetable, tanks, start_m3, stop_m3, *np.zeros((2, len(tanks))))


class TriggerSearch:
    def __init__(self, trials: Trials, base: Trial) -> None:
        self._trials, self._control = trials, TriggerControl(trials)
        self._random = np.random.default_rng(trials.problem.effort.seed)
        problem, count = trials.problem, len(trials.decisions)
        plant, own = problem.plant, hydraulics_of(problem).network.level_controls
        zones = {zone.name: list(map(plant.tank_names.index, zone.tanks)) for zone in plant.zones}
        valves: list[list[int]] = [[] for _ in range(count - len(plant.pumps))]
        self._fills: list[list[int]] = [zones.get(s.feeds, []) for s in plant.stations] + valves
        self._draws = [zones.get(s.draws_from or "", []) for s in plant.stations] + valves
        self._own = self._triggers = _following(base.timetable, np.zeros(count, int))
        for d, name in enumerate(trials.decisions):
            if name in own:
                k, self._triggers.start_m3[:, d], self._triggers.stop_m3[:, d] = own[name]
                self._fills[d] = [k, *self._fills[d]]
            self._triggers.tank[d] = next(iter(self._fills[d]), 0)
        self._filling = np.flatnonzero(list(map(len, self._fills)))
        self._low_m3 = plant.min_m3 + problem.margin_m3
        self._band_m3 = plant.max_m3 - problem.margin_m3 - self._low_m3
        self._best, self._tried, self._together = base, 0, len(self._filling) / 2

    def search(self, until_s: float, enough: bool = False, most: float = np.inf) -> None:
        """Tries up to `most` sets, until `until_s` are left or, with `enough`, one is valid."""
        trials, most = self._trials, self._tried + most
        trials.maker = "trigger levels"
        while self._filling.size and trials.seconds_left() > until_s and self._tried < most:
            if enough and (trials.feasible or trials.may_stop):
                return
            self._best = trials.rescored(self._best)
            triggers, saving = self._candidate()
            self._tried += 1
            tried = None
            with suppress(HydraulicError):
                tried = trials.attempt(*self._control.run(triggers))
            if better := bool(tried and trials.rank(tried) < trials.rank(self._best)):
                self._triggers, self._best = triggers, tried or self._best
            if saving:
                factor = 1.5 if better else 0.7
                self._together = np.clip(self._together * factor, 1, len(self._filling))

    def _candidate(self) -> tuple[Triggers, bool]:
        """A change of the best triggers, and whether it aims to save money or to mend a limit."""
        trials, random = self._trials, self._random
        if self._tried < len(TOP_UP_H):
            triggers = deepcopy(self._own)
            self._top_up(triggers, self._filling, TOP_UP_H[self._tried], SPARE)
            return triggers, False
        if trials.best and trials.rank(trials.best) < trials.rank(self._best):
            self._best = trials.best
            self._triggers = _following(trials.best.timetable, self._own.tank)
        triggers, breach_m3 = deepcopy(self._triggers), trials.penalties.breach_m3(self._best.run)
        if not self._best.valid and (trials.worse_than_own or random.random() < 0.5):
            short = np.flatnonzero(breach_m3 * (random.random(len(breach_m3)) < 0.8)).tolist()
            for k in short:
                self._help(triggers, k)
            if not short:
                self._nudge(triggers, random.choice(self._filling))
        else:
            for d in random.choice(self._filling, round(self._together), replace=False):
                self._shift_to_cheap_hours(triggers, d)
            return triggers, True
        return triggers, False

    def _top_up(
        self, triggers: Triggers, decisions: Ints | int, hours: float, spare: float
    ) -> None:
        tanks = triggers.tank[decisions]
        triggers.topping_s[decisions] = hours * HOUR_S
        triggers.top_up_m3[decisions] = (
            self._trials.problem.end_m3[tanks] + spare * self._band_m3[tanks]
        )

    def _fill_m3(self, k: int, fills: Floats | float) -> Floats:
        return np.asarray(self._low_m3[k] + np.clip(fills, 0.01, 0.99) * self._band_m3[k])

    def _help(self, triggers: Triggers, k: int) -> None:
        """More water for a tank that breaks a limit, by a pump that fills it or one that draws."""
        random, on = self._random, self._best.timetable > 0
        hours = 2 ** random.uniform(-3, 4)
        late = self._trials.middles_s > self._trials.problem.duration_s - hours * HOUR_S
        fill = [d for d, tanks in enumerate(self._fills) if k in tanks and not on[late, d].all()]
        draw = [d for d, tanks in enumerate(self._draws) if k in tanks and on[late, d].any()]
        if fill and (not draw or random.random() < 0.6):
            if np.isnan(triggers.start_m3[:, d := random.choice(fill)]).all():
                triggers.tank[d] = k
            self._top_up(triggers, d, hours, SPARE * 4 ** random.uniform(-2, 1))
            triggers.start_m3[:, d] += random.exponential(0.05) * self._band_m3[triggers.tank[d]]
            triggers.stop_m3[:, d] = np.maximum(triggers.stop_m3[:, d], triggers.start_m3[:, d])
        elif draw:
            d, rest = random.choice(draw), np.flatnonzero(late)
            triggers.timetable[:, d], triggers.topping_s[d] = self._best.timetable[:, d], 0
            triggers.timetable[rest[: 1 + int(len(rest) * random.random() ** 2)], d] = 0
            triggers.start_m3[:, d] = triggers.stop_m3[:, d] = np.nan

    def _nudge(self, triggers: Triggers, d: int) -> None:
        """Widens a pump's triggers a little. One without any gets them just below the top."""
        k, random = triggers.tank[d], self._random
        if np.isnan(triggers.start_m3[:, d]).all() and d in self._filling:
            stop = random.uniform(0.9, 1)
            triggers.start_m3[:, d], triggers.stop_m3[:, d] = self._fill_m3(
                k, np.array([stop - 0.1, stop])
            )
        shifts_m3 = random.normal(0, 0.03, 2) * self._band_m3[k]
        triggers.start_m3[:, d] += shifts_m3.min()
        triggers.stop_m3[:, d] += shifts_m3.max()

    def _shift_to_cheap_hours(self, triggers: Triggers, d: int) -> None:
        """High triggers while power is cheap, low ones while it is dear, or another end."""
        k, random, roll = triggers.tank[d], self._random, self._random.random()
        if roll < 0.3 and self._control.dear[:, d].any():
            stop = random.uniform(0.85, 1)
            fills, hours = np.array([stop - random.uniform(0.03, 0.2), stop]), CHEAP
        elif roll < 0.85:
            start = random.uniform(0.05, 0.7)
            fills = np.array([start, start + random.uniform(0.05, 0.3)])
            hours = DEAR if self._control.dear[:, d].any() else CHEAP
        else:
            self._top_up(triggers, d, 2 ** random.uniform(-1, 3.5), SPARE * random.random())
            return
        triggers.start_m3[hours, d], triggers.stop_m3[hours, d] = self._fill_m3(k, fills)
        if not triggers.topping_s[d]:
            self._top_up(triggers, d, TOP_UP_H[-1], SPARE)
