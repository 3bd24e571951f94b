"""The model of an EPANET network, from its calibration around one simulated timetable.

Its offsets are set so that it gives that timetable's levels exactly, and errs only in changes.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.hydraulics.groups import PumpGroup, State
from mpcd_models.hydraulics.linearise import Step
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.anneal.model import Carry, LinearModel, Part, Spill
from mpcd_models.planners.papers.anneal.rows import Rows
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile, changed_rows
from mpcd_models.rules import tank_band
from mpcd_models.rules.limits import SumLimit

FIRMNESS = 30.0
"""Times the default planner's penalties, since the least that mends a breach is a whole slice."""

HEADROOM_KEPT = 0.01
"""In metres of pressure, for what rounding to the grid adds."""


@dataclass(frozen=True)
class Restraint:
    clearance_m3: Floats
    """By tank, from each of its limits."""
    move_penalty: float = 0.0
    """Price of leaving the simulated state, as a share of what a group costs in the same time."""


class Linear:
    def __init__(
        self,
        trials: Trials,
        groups: list[PumpGroup],
        steps: list[Step],
        base: Trial,
        edges_s: Ints,
        caution: Restraint,
    ) -> None:
        problem, gauges = trials.problem, trials.penalties.gauges.quantities
        self._trials, self._groups, self._steps, self._base = trials, groups, steps, base
        self._edges_s, self._hours = edges_s, np.diff(edges_s) / HOUR_S
        self._step_of = np.searchsorted(problem.edges_s, edges_s[:-1], "right") - 1
        self._part = self._hours / problem.step_hours[self._step_of]
        self._simulated_m3 = base.run.volume_at(edges_s)
        firsts, self._numbers, self._settings = _numbered_states(trials, groups, steps)
        pumps = [k for group in groups for k in group.kinds if k[0] < len(problem.plant.pumps)]
        limits = max(len(step.headroom_slopes) for step in steps)
        rows = Rows(problem, edges_s, gauges, pumps, limits)
        self._signals = signals = rows.signals
        self._headroom = signals.gauge.start + len(gauges)
        self._shares = self._simulated_shares()
        """[slice, state]"""

        carry = self._carry()
        effects, allowed = self._effects(rows.kinds, carry, caution.move_penalty)
        spills, unspilt_m3 = self._spills()
        simulated = np.einsum("ts,tsc->tc", self._shares, effects)
        level_cost = np.array([step.level_cost for step in steps])[self._step_of]
        level_cost = level_cost * self._part[:, None]
        offset = self._offset(simulated, carry, unspilt_m3, level_cost)

        rows.linear[Part.COST, :, signals.volume] = level_cost
        self._add_tanks(rows, spills, caution.clearance_m3)
        self._add_service(rows, limits)
        self._add_rates(rows, (offset + simulated)[:, signals.gauge.start : self._headroom])
        rows.add_switching(FIRMNESS * trials.penalties.per_start)
        self.model = LinearModel(
            edges_s,
            np.flatnonzero(np.isin(edges_s, trials.slots_s)),
            firsts,
            allowed,
            signals,
            effects,
            offset,
            rows.charges(),
            rows.running_before,
            Carry(carry),
            spills,
        )

    def start(self) -> Ints:
        """The simulated timetable in whole slices, with what rounding loses carried forward."""
        model, owed = self.model, np.zeros(self._shares.shape[1])
        distance = np.ones_like(self._shares)
        for t, shares in enumerate(self._shares):
            owed += shares * self._hours[t]
            for own in np.split(np.arange(len(owed)), model.firsts[1:-1]):
                state = own[np.where(shares[own] > 0, owed[own], -np.inf).argmax()]
                distance[t, state] = 0
                owed[state] -= self._hours[t]
        return model.nearest(distance)

    def timetable(self, states: Ints) -> Floats:
        slices = np.searchsorted(self._edges_s, self._trials.slots_s[:-1], "right") - 1
        return staffed(self._trials, self._groups, self._settings[states].sum(axis=1)[slices])

    def _simulated_shares(self) -> Floats:
        timetable, slots_s = self._base.timetable, self._trials.slots_s
        rows = changed_rows(timetable)
        used = np.zeros((len(rows), len(self._settings)))
        for own, decided in zip(used, timetable[rows], strict=True):
            for group, numbers in zip(self._groups, self._numbers, strict=True):
                own[numbers[group.state_in(decided)]] = 1
        return Profile(slots_s[np.append(rows, -1)], used).mean_over(self._edges_s)

    def _carry(self) -> Floats:
        """[slice, tank, tank]: each step's effect of levels on levels, cut down to its slices."""
        eye = np.eye(len(self._trials.problem.plant.tanks))
        slopes = np.linalg.pinv([step.carry for step in self._steps])[self._step_of] - eye
        return np.asarray(np.linalg.pinv(eye + self._part[:, None, None] * slopes))

    def _effects(
        self, kinds: list[tuple[int, ...]], carry: Floats, move_penalty: float
    ) -> tuple[Floats, Bools]:
        """[slice, state, signal], and whether each state may be used."""
        signals, trials = self._signals, self._trials
        effects = np.zeros((len(self._steps), len(self._settings), signals.count))
        measured = np.zeros(effects.shape[:2], dtype=bool)
        for t, step in enumerate(self._steps):
            for table, numbers in zip(step.tables, self._numbers, strict=True):
                own = [numbers[state] for state in table.states]
                columns = table.cost, FIRMNESS * table.penalty, table.stored_m3, table.readings
                values = np.column_stack([*columns, table.headroom])
                effects[t, own, : values.shape[1]], measured[t, own] = values, True
        effects, allowed = effects[self._step_of], measured[self._step_of]
        effects[..., : signals.volume.stop] *= self._part[:, None, None]
        eye = np.eye(carry.shape[-1])
        effects[..., signals.volume] = effects[..., signals.volume] @ (carry + eye).mT / 2
        for signal, kind in enumerate(kinds, signals.running.start):
            effects[..., signal] = np.count_nonzero(self._settings[:, list(kind)], axis=1)
        hours = trials.problem.step_hours.sum()
        group_hour = trials.penalties.typical_cost / hours / len(self._groups)
        effects[..., Part.COST] -= move_penalty * group_hour * self._hours[:, None] * self._shares
        if trials.problem.grid_lag_s:
            allowed[0] = self._shares[0] > 0
        return effects, allowed

    def _offset(
        self, simulated: Floats, carry: Floats, unspilt_m3: Floats, level_cost: Floats
    ) -> Floats:
        """[slice, signal]: what the simulated states' own effects lack of the simulation."""
        volume, gauges = self._signals.volume, slice(self._signals.gauge.start, self._headroom)
        offset = np.zeros_like(simulated)
        offset[:, volume] = unspilt_m3 - simulated[:, volume]
        offset[1:, volume] -= np.einsum("tkj,tj->tk", carry[1:], unspilt_m3[:-1])
        offset[:, gauges] = [self._steps[t].readings for t in self._step_of]
        charged = sum(x.cost(self._base.run) for x in self._trials.penalties.limits.charges)
        offset[0, Part.COST] = (
            self._base.cost - charged - (level_cost * self._simulated_m3[1:]).sum()
        )
        offset[0, Part.COST] -= simulated[:, Part.COST].sum()
        return offset

    def _spills(self) -> tuple[tuple[Spill, ...], Floats]:
        """The tanks that rest full without harm, and the volumes had no tank turned water away."""
        plant, spills = self._trials.problem.plant, list[Spill]()
        volume_m3 = self._simulated_m3[1:].copy()
        for k, top_m3 in enumerate(self._simulated_m3.max(axis=0)):
            met = [step.rejections.get(k) for step in self._steps]
            if not (rejections := list(filter(None, met))):
                continue
            amounts_m3 = np.array([r.simulated_m3 if r else 0 for r in met])
            turned_m3 = amounts_m3[self._step_of] * self._part
            stored_m3 = -np.eye(len(plant.tanks))[k]
            if all(r.harmless for r in rejections) and np.isinf(self._trials.penalties.high_m3[k]):
                stored_m3 = np.median([r.stored_m3 for r in rejections], axis=0)
                stored_m3[[spill.tank for spill in spills]] = 0
                top_m3 = max(top_m3, plant.max_m3[k])
                turned_m3 *= self._simulated_m3[1:, k] > top_m3 - 1e-3 * plant.tanks[k].band_m3
                spills.append(Spill(k, top_m3, stored_m3))
            volume_m3 -= np.outer(turned_m3.cumsum(), stored_m3)
        return tuple(spills), volume_m3

    def _add_tanks(self, rows: Rows, spills: tuple[Spill, ...], clearance_m3: Floats) -> None:
        problem, penalties = self._trials.problem, self._trials.penalties
        top_m3 = np.minimum(penalties.high_m3, problem.plant.max_m3)
        high_m3 = np.maximum(top_m3 - clearance_m3, np.minimum(penalties.end_m3, top_m3))
        high_m3[[spill.tank for spill in spills]] = np.inf
        end_m3 = np.minimum(penalties.end_m3 + clearance_m3, np.minimum(high_m3, top_m3))
        band = tank_band.within(
            problem, np.array([penalties.low_m3 + clearance_m3, high_m3, end_m3])
        )
        others = (
            replace(limit, bound=limit.bound - limit.side * clearance_m3[limit.tank])
            for limit in penalties.limits.volumes
        )
        for limit in (*band, *others):
            rows.add_constraint(
                limit.constraint(problem, self._edges_s), FIRMNESS * penalties.of(limit)
            )

    def _add_service(self, rows: Rows, limits: int) -> None:
        """The critical pressures and sources at both ends of each slice, as levels move them."""
        problem, tanks = self._trials.problem, np.r_[self._signals.volume]
        price = FIRMNESS * self._trials.penalties.gauges.per_fault_hour * self._hours
        begin_m3 = self._base.run.volume_at(problem.edges_s[:-1])[self._step_of]
        for n in range(limits):
            slopes, room = np.zeros_like(begin_m3), np.full(len(begin_m3), np.inf)
            for t, step in enumerate(self._steps[i] for i in self._step_of):
                if n < len(step.headroom_slopes):
                    slopes[t], room[t] = step.headroom_slopes[n], step.headroom[0, n]
            room -= HEADROOM_KEPT + (slopes * begin_m3).sum(axis=1)
            states, t = (rows.slices, self._headroom + n, -1), rows.slices
            rows.add(Part.RULES, price, room, states, (t, tanks, -slopes))
            room[0] += slopes[0] @ problem.initial_m3
            rows.add(Part.RULES, price, room, states, (t - 1, tanks, -slopes * (t > 0)))

    def _add_rates(self, rows: Rows, readings: Floats) -> None:
        """The limits on power and flow. `readings` are the model's own, which a sum corrects."""
        penalties, limits = self._trials.penalties, self._trials.penalties.limits
        for limit in (*limits.rates, *limits.peaks, *limits.sums):
            constraint = limit.constraint(self._trials.problem, self._edges_s)
            if isinstance(limit, SumLimit) and limit in limits.sums:
                modelled = limit.sums(self._edges_s, readings[:, penalties.gauge(limit)])
                error = limit.side * (limit.measure(self._base.run)[0] - modelled)
                constraint = replace(constraint, most=constraint.most - error)
            rows.add_constraint(constraint, penalties.of(limit) * (1 if limit.price else FIRMNESS))


def _numbered_states(
    trials: Trials, groups: list[PumpGroup], steps: list[Step]
) -> tuple[Ints, list[dict[State, int]], Floats]:
    """`LinearModel.firsts`, each group's numbers by state, and the settings [state, decision]."""
    states = [
        sorted({state for step in steps for state in step.tables[g].states})
        for g in range(len(groups))
    ]
    firsts = np.cumsum([0, *map(len, states)])
    numbers = [
        {state: s for s, state in enumerate(own, first)}
        for own, first in zip(states, firsts.tolist(), strict=False)
    ]
    off = np.zeros(len(trials.decisions))
    settings = [g.applied(s, off) for g, own in zip(groups, states, strict=True) for s in own]
    return firsts, numbers, np.array(settings)
