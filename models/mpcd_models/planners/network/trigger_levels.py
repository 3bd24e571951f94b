"""Running pumps by trigger levels on the switching grid, which gives a timetable."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.hydraulics.influence import NO_TANK, Influence
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.run import Run
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.trajectory import Trajectory

CHEAP, DEAR = range(2)
FULL_FILLS = (0.6, 0.4), (0.95, 0.8)
"""To keep a tank full, its first and last pumps start at these fills, and stop at those."""


@dataclass
class Triggers:
    """For each pump or valve: its tank, and the volumes at which it starts and stops."""

    timetable: Floats
    tank: Ints
    start_m3: Floats
    stop_m3: Floats
    """Both are [(cheap, dear) hours, decision]. Where they are NaN, it follows the timetable."""
    topping_s: Floats
    top_up_m3: Floats
    """For so long before the end, it also runs whenever its tank is below this."""


def kept_full(trials: Trials, influence: Influence, own: Floats) -> Triggers:
    """Level control near the top of each tank. Links that fill none do as in `own`."""
    plant, tanks = trials.problem.plant, influence.main_tank
    # The strongest link of a tank leads, and a booster that needs another pump comes last.
    strength = influence.alone_m3h[np.arange(len(tanks)), tanks].round(3)
    order = np.argsort(np.argsort(-strength, kind="stable"))
    rank = ((tanks[:, None] == tanks) & (order[:, None] > order)).sum(axis=1)
    first, last = np.transpose(FULL_FILLS)[..., None]
    levels_m3 = plant.min_m3[tanks] + plant.band_m3[tanks] * (last + (first - last) / (1 + rank))
    start_m3, stop_m3 = np.where(tanks == NO_TANK, np.nan, levels_m3)[:, None].repeat(2, axis=1)
    # Between its two levels, a pump goes on as it is.
    begun = np.where(tanks == NO_TANK, own, trials.was_on)
    return Triggers(begun, tanks.clip(0), start_m3, stop_m3, *np.zeros((2, len(tanks))))


class TriggerControl:
    def __init__(self, trials: Trials) -> None:
        self._trials, problem = trials, trials.problem
        valves = ((0, 0), (0, len(trials.decisions) - len(problem.plant.pumps)))
        prices = problem.prices.at(trials.middles_s)
        self.dear = np.pad(prices > (prices.min(axis=0) + prices.max(axis=0)) / 2, valves, "edge")
        """[slot, decision]: whether its price is in the upper half of its range."""
        self._minimum_s = np.pad(problem.plant.min_down_up_s, valves)
        self._step_s = hydraulics_of(problem).network.hydraulic_step_s

    def run(self, triggers: Triggers) -> tuple[Floats, Trajectory]:
        """The timetable that the triggers lead to, and a run that is exactly that timetable's."""
        trials, slots_s = self._trials, self._trials.slots_s
        start_m3, stop_m3 = self._thresholds(triggers)

        def wanted(slots: Ints, volume_m3: Floats, now: Floats) -> Floats:
            """By slot, from the volumes that the tanks pass through until then."""
            low = volume_m3.min(axis=0) < start_m3[slots]
            high = volume_m3.max(axis=0) > stop_m3[slots]
            return np.where(low, np.where(now > 0, now, 1), now * ~high)

        run, timetable = Run(trials.proof), np.zeros_like(triggers.timetable)
        now = wanted(
            np.zeros(1, int), trials.problem.initial_m3[None, triggers.tank], triggers.timetable[0]
        )[0]
        free_s, slot = np.zeros(len(now)), 0
        while slot < len(timetable):
            timetable[slot:] = now
            run.switch(trials.link_settings(now, slots_s[slot]).tolist())
            due, then = len(timetable), now
            while run.second < slots_s[due]:
                trials.check_time()
                run.solve()
                volume_m3, inflow_m3h = (each[triggers.tank] for each in run.tanks())
                ahead = np.searchsorted(
                    slots_s[:-1], [run.second, run.second + self._step_s], "right"
                )
                slots = np.arange(*ahead)
                hours = (trials.middles_s[slots, None] - run.second) / HOUR_S
                asked = wanted(slots, volume_m3 + inflow_m3h * np.array([0 * hours, hours]), now)
                asked = np.where(slots_s[slots, None] < free_s, now, asked)
                if (changes := np.flatnonzero((asked != now).any(axis=1))).size:
                    due, then = slots[changes[0]], asked[changes[0]]
                else:
                    due = len(timetable)
                run.move_on(int(slots_s[due]))
            minimum_s = np.where(then > 0, self._minimum_s[1], self._minimum_s[0])
            free_s = np.where((then > 0) != (now > 0), run.second + minimum_s, free_s)
            slot, now = due, then
        return timetable, run.result()[1]

    def _thresholds(self, triggers: Triggers) -> tuple[Floats, Floats]:
        """The start and stop volumes, [slot, decision]. Infinite ones fix the setting."""
        trials = self._trials
        given = np.where(np.isnan(trials.held), triggers.timetable, trials.held)
        start_m3, stop_m3 = (
            np.where(np.isnan(own_m3), np.where(given > 0, np.inf, -np.inf), own_m3)
            for m3 in (triggers.start_m3, triggers.stop_m3)
            for own_m3 in [np.where(self.dear, m3[DEAR], m3[CHEAP])]
        )
        late = trials.problem.duration_s - trials.middles_s[:, None] < triggers.topping_s
        top_up_m3 = np.where(late, triggers.top_up_m3, -np.inf)
        plant = trials.problem.plant
        band_m3, top_m3 = plant.band_m3[triggers.tank], plant.max_m3[triggers.tank]
        # A tank cannot rise above its top, so a trigger that stands there lies just below it.
        stop_m3 = np.where(np.isclose(stop_m3, top_m3), top_m3 - band_m3 * 1e-5, stop_m3)
        start_m3 = np.maximum(start_m3, top_up_m3)
        stop_m3 = np.maximum(stop_m3, top_up_m3 + band_m3 / 20)
        held_m3, free = np.where(trials.held > 0, np.inf, -np.inf), np.isnan(trials.held)
        return np.where(free, start_m3, held_m3), np.where(free, stop_m3, held_m3)
