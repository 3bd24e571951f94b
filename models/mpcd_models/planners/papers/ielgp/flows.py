"""What the simulator feeds back: each duty's flow and power in each step, around one run.

The paper gives all of a pump's flow to one tank. That fails where tanks share a zone, so here
EPANET tells how the flow divides, and how a surplus in one tank passes to the others.

The paper takes a drive's flow as proportional to its speed, which holds only without static head;
the feedback then overshoots. Here it is the straight line between two measured speeds.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.gauges import states_of
from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps
from mpcd_models.profile import Bools, Floats, Ints, Profile

SLOPE, INTERCEPT = 2.1850, 1.2176
"""Of the paper's straight line for a drive's power against its speed."""
FULL = 1e-4
"""A tank within this share of its band from the top counts as full."""
SPEED_STEP = 0.05
SUBSTEPS = 8
HEADROOM_KEPT, LEAST_SUPPORT = 0.02, 0.1
"""Metres kept above a pressure limit; and the share of the effect of a supporting tank."""


def relative_power(speed: float) -> float:
    """Equation 4."""
    return SLOPE * speed - INTERCEPT


@dataclass(frozen=True)
class DutyFlows:
    """Every array begins with the step. A duty's figures are against its pumps being off."""

    speeds: Floats
    flow_m3h: Floats
    power_kw: Floats
    """These three by duty, of its own pumps."""
    cost: Floats
    """By duty, for the whole step: all power, and water."""
    fault: Floats
    """By duty: the penalty for pumping without flow, low pressure or an overdrawn source."""
    idle_m3: Floats
    change_m3: Floats
    """[duty, tank]: what the step would store with the duty's pumps off, and on."""
    stored_m3: Floats
    """[duty, tank]: what the duty adds, and where that is at the end of the step."""
    carry: Floats
    """[tank, tank]: where a surplus at the beginning of the step is at its end."""
    refused_m3: Floats
    """By tank: what it would have held more, had a top that is to be avoided not shut it."""
    lowest_m3: Floats
    highest_m3: Floats
    """Both by tank, in the run."""
    floor_m3: Floats
    """By tank: the least at which pressures and sources keep their limits; else -inf."""
    rests_full: Floats
    """By tank: 1 if it may, so its top is no limit."""


class Survey:
    """Measures the `DutyFlows` of run after run."""

    def __init__(self, trials: Trials, calibration: Calibration, duties: CombinedPumps) -> None:
        self._trials, self._calibration, self._duties = trials, calibration, duties
        self._prices = trials.problem.prices.mean_over(trials.problem.edges_s)
        self._keepers: Bools | None = None
        self._rests_full = np.zeros(len(calibration.top_m3), dtype=bool)
        """By tank: it has been seen full, and another tank of its zone can take the water."""

    def measure(self, trial: Trial) -> DutyFlows:
        trials, calibration, run = self._trials, self._calibration, trial.run
        assert run.service
        calibration.follow(run)
        full = run.volume_m3 > calibration.top_m3 - FULL * calibration.band_m3
        self._note_full(trial, full)
        headroom = calibration.gauges.headroom(states_of(run))
        steps = [
            self._step(t, trial, full, headroom) for t in range(len(trials.problem.step_hours))
        ]
        return DutyFlows(**{name: np.array([step[name] for step in steps]) for name in steps[0]})

    def _note_full(self, trial: Trial, full: Bools) -> None:
        plant = self._trials.problem.plant
        if self._keepers is None:
            # In each zone the emptiest tank keeps room, so that its pumps can always deliver.
            room = (plant.max_m3 - trial.run.volume_m3.mean(axis=0)) / self._calibration.band_m3
            emptiest = np.where(plant.zone_of_tanks.T, room, -np.inf).argmax(axis=1)
            self._keepers = np.isin(np.arange(len(room)), emptiest)
        allowed = ~self._keepers & np.isinf(self._trials.penalties.high_m3)
        self._rests_full |= allowed & full.any(axis=0)

    def _step(self, t: int, trial: Trial, full: Bools, headroom: Floats) -> dict[str, Floats]:
        trials, calibration, run = self._trials, self._calibration, trial.run
        begin_s, end_s = trials.problem.edges_s[t : t + 2]
        hours = trials.problem.step_hours[t]
        rows = trial.timetable[_reaching(trials.slots_s, begin_s, end_s)]
        middle, during = rows[len(rows) // 2], _reaching(run.edges_s, begin_s, end_s)
        step = self._duty_figures(t, rows, middle)
        slopes = calibration.slopes(t, middle)
        half = _evening_out(slopes.inflow_m3h * hours / 2)

        passing, refused_m3 = self._at_tops(t, trial, full, during)
        volume_m3 = np.vstack(
            [run.volume_at(np.array([begin_s, end_s])), run.volume_m3[during][1:]]
        )
        return step | {
            "stored_m3": (step["change_m3"] - step["idle_m3"]) @ (passing @ half).T,
            "carry": passing @ half @ half,
            "refused_m3": refused_m3,
            "lowest_m3": volume_m3.min(axis=0),
            "highest_m3": volume_m3.max(axis=0),
            "floor_m3": self._floor_m3(volume_m3.min(axis=0), headroom[during], slopes.headroom),
            "rests_full": 1.0 * self._rests_full,
        }

    def _floor_m3(self, lowest_m3: Floats, headroom: Floats, slopes: Floats) -> Floats:
        """The paper's remedy for low pressure: the tanks that hold it up get a raised floor.

        `headroom` is [interval, limit], and `slopes` its change for a m3 more in each tank.
        """
        band_m3, spare = self._calibration.band_m3, headroom.min(axis=0) - HEADROOM_KEPT
        gains = np.maximum(slopes * band_m3, 0)
        gains *= gains >= LEAST_SUPPORT * gains.sum(axis=1, keepdims=True)
        near = (total := gains.sum(axis=1)) > np.abs(spare)
        floors_m3 = lowest_m3 - np.outer(spare[near] / total[near], band_m3)
        # What even a full tank cannot mend is left to the duties' faults.
        usable = (gains[near] > 0) & (floors_m3 < self._calibration.top_m3)
        return np.asarray(floors_m3.max(axis=0, where=usable, initial=-np.inf))

    def _at_tops(self, t: int, trial: Trial, full: Bools, during: slice) -> tuple[Floats, Floats]:
        """Where a surplus goes if it is in a tank that rests full, and what the others refused."""
        run, tanks = trial.run, len(self._rests_full)
        settings = Profile(self._trials.slots_s, trial.timetable)

        def gains_m3h(j: int, shut: Bools, also: Bools) -> Floats:
            before, after = (
                self._calibration.snapshot(t, settings.at(run.edges_s[j]), tuple(which))
                for which in (np.flatnonzero(s).tolist() for s in (shut & ~also, shut | also))
            )
            return after.inflow_m3h - before.inflow_m3h if before and after else np.zeros(tanks)

        passing, refused_m3 = np.eye(tanks), np.zeros(tanks)
        for j in during.start + np.flatnonzero((full[during] & ~self._rests_full).any(axis=1)):
            refused_m3 -= gains_m3h(j, full[j], full[j] & ~self._rests_full) * run.hours[j]
        for k in np.flatnonzero(full[during].any(axis=0) & self._rests_full):
            j = during.start + np.flatnonzero(full[during, k])[-1]
            m3h = gains_m3h(j, full[j] & self._rests_full, np.arange(tanks) == k)
            if -m3h[k] > FULL * self._calibration.band_m3[k]:
                passing += np.outer(np.clip(m3h / -m3h[k], -1, 1), passing[k])
        return passing, refused_m3

    def _duty_figures(self, t: int, rows: Floats, middle: Floats) -> dict[str, Floats]:
        """The fields of `DutyFlows` that come from running each duty."""
        trials, calibration, duties = self._trials, self._calibration, self._duties
        penalties, hours = trials.penalties, trials.problem.step_hours[t]
        if not (centre := calibration.snapshot(t, middle) or calibration.snapshot(t, rows[0])):
            raise HydraulicError("EPANET finds no solution for a step")

        def rates(snapshot: Snapshot | None) -> tuple[Floats, float, float]:
            seen = snapshot or centre
            cost = float(calibration.gauges.cost_rate(seen, self._prices[t]))
            fault = float(calibration.gauges.fault_rate(seen))
            return seen.inflow_m3h, cost, fault + (not snapshot) * penalties.gauges.per_fault_hour

        figures = []
        for i, kind in enumerate(duties.kinds):
            off = _without(kind, rows, middle)
            idle_m3h, idle_cost, idle_fault = rates(calibration.snapshot(t, off))
            for count in range(1, len(kind) + 1):
                running = kind[:count]
                ends = self._speed_range(t, off, running, duties.least_speeds[i])
                for speed, snapshot in ends:
                    inflow_m3h, cost, fault = rates(snapshot)
                    flow_m3h, kw = _own(snapshot, running)
                    if len(ends) > 1:
                        # Step 8: the power at full speed follows from the affinity laws.
                        by_law_kw = relative_power(speed) * kw / speed**3
                        cost, kw = cost + (by_law_kw - kw) * self._prices[t, kind[0]], by_law_kw
                    added = cost - idle_cost, fault - idle_fault, idle_m3h, inflow_m3h
                    figures.append((speed, flow_m3h, kw, *(rate * hours for rate in added)))
        names = "speeds", "flow_m3h", "power_kw", "cost", "fault", "idle_m3", "change_m3"
        return dict(zip(names, map(np.array, zip(*figures, strict=True)), strict=True))

    def _speed_range(
        self, t: int, off: Floats, running: list[int], least: float
    ) -> list[tuple[float, Snapshot | None]]:
        """At full speed and, with drives, at the lower one that takes least energy for a m3."""

        def at(speed: float) -> tuple[float, Snapshot | None]:
            decided = off.copy()
            decided[running] = speed
            return speed, self._calibration.snapshot(t, decided)

        slow, best_m3_kwh = [], 0.0
        for end in map(at, np.arange(least, 1 - 1e-9, SPEED_STEP).tolist()):
            flow_m3h, kw = _own(end[1], running)
            if (m3_kwh := max(flow_m3h, 0) / (kw or np.inf)) < best_m3_kwh:
                break
            slow, best_m3_kwh = [end], m3_kwh
        return [at(1.0), *slow]


def _without(kind: list[int], rows: Floats, middle: Floats) -> Floats:
    """A kind is measured among the pumps that run when it switches, or else in mid-step."""
    counts = np.count_nonzero(rows[:, kind], axis=1)
    if len(switches := np.flatnonzero(np.diff(counts))):
        first = switches[0]
        middle = rows[first + (counts[first + 1] > counts[first])]
    off = middle.copy()
    off[kind] = 0
    return off


def _own(snapshot: Snapshot | None, running: list[int]) -> tuple[float, float]:
    """The flow and the power of these pumps; none for a valve."""
    if not snapshot or running[0] >= len(snapshot.flow_m3h):
        return 0.0, 0.0
    return float(snapshot.flow_m3h[running].sum()), float(snapshot.power_kw[running].sum())


def _reaching(edges_s: Ints, begin_s: int, end_s: int) -> slice:
    """The intervals that reach into a step."""
    first = int(np.searchsorted(edges_s, begin_s, "right")) - 1
    return slice(first, int(np.searchsorted(edges_s, end_s)))


def _evening_out(slopes: Floats) -> Floats:
    """Tanks at one head even out quickly. A surplus never grows, whatever noise `slopes` has."""
    passed = np.maximum(slopes.astype(float), 0) * (1 - np.eye(len(slopes)))
    lost = np.maximum(-np.diag(slopes), passed.sum(axis=0))
    part = np.linalg.inv(np.eye(len(slopes)) + (np.diag(lost) - passed) / SUBSTEPS)
    return np.linalg.matrix_power(part, SUBSTEPS)
