"""A tank's volume, from whichever of its instruments can be believed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mpcd_models.estimation.faults import OFFSETS, Doubt, Fault, Instrument
from mpcd_models.estimation.flows import TankFlows
from mpcd_models.estimation.level_sensor import JUMP_SIGMAS, STILL_SIGMAS, LevelSensor, Move
from mpcd_models.estimation.volume_filter import VolumeFilter
from mpcd_models.plant import Tank
from mpcd_models.profile import HOUR_S

LEVELS_APART, FLOAT_APART = 0.04, 0.03
"""The share of the band by which healthy instruments may disagree, for mounting and hysteresis."""
DISAGREE_S = 120
"""How long they must disagree, since one may be polled later than the other."""
DRIFT_HOURS, LEAST_DRIFT = 12, 0.02
"""A level is compared with the meters over about so long, and may be off by this share anyway."""
SIGMAS = 2
"""Standard deviations from an estimate to its bounds."""


class FloatSwitch(NamedTuple):
    volume_m3: float
    wet: bool


class TankEstimate(NamedTuple):
    volume_m3: float
    low_m3: float
    high_m3: float
    """The true volume should lie between these two."""
    net_m3h: float
    net_error_m3h: float
    measured_m3: float | None
    """What the believed sensors show; None if there is none."""
    blind_s: float
    """For how long no sensor has been believed."""
    still_since_s: float | None
    """Since when the level has stood still, if it should have moved."""


class TankEstimator:
    def __init__(self, tank: Tank, rise_m3h: float, fall_m3h: float, on_model: bool) -> None:
        self._tank, self._limits = tank, (rise_m3h, fall_m3h, on_model)
        self._fastest_m3h, self._on_model = max(rise_m3h, fall_m3h), on_model
        self.sensors = {Instrument.LEVEL: LevelSensor(tank, *self._limits)}
        self._filter: VolumeFilter | None = None
        self._error_m3 = 0.0
        """How far the volume may be out, since no sensor is believed."""
        self._seen_s = -math.inf
        self._apart_s: dict[object, float] = {}
        """Since when each pair of instruments has disagreed."""
        self._drift: dict[Instrument, tuple[float, float, float]] = {}
        """The last level, its gain on the meters, and how much of that their errors explain."""
        self._wet: dict[str, bool] = {}
        self._doubts: list[Doubt] = []

    def sensor(self, instrument: Instrument) -> LevelSensor:
        if instrument not in self.sensors:
            self.sensors[instrument] = LevelSensor(self._tank, *self._limits)
        return self.sensors[instrument]

    @property
    def noise_m3(self) -> float:
        return max(sensor.noise_m3 for sensor in self.sensors.values())

    @property
    def caught_up_s(self) -> float | None:
        """Since when a level had stood still that has just leapt to the truth."""
        found = (sensor.caught_up_s for sensor in self.sensors.values())
        return next((second for second in found if second is not None), None)

    def forget_drift(self) -> None:
        """A flow that the level was compared with has turned out to be wrong."""
        self._drift.clear()

    def take(
        self,
        now_s: float,
        levels: Mapping[Instrument, float | Fault],
        floats: Mapping[str, FloatSwitch],
        flows: TankFlows,
    ) -> TankEstimate | None:
        """None until a level has been believed once."""
        move, expected = flows.move, None
        if self._filter:
            expected_m3 = self._filter.volume_m3 + (move.m3 or 0)
            expected = expected_m3, self._error_m3 + move.error_m3
        for instrument, shown in levels.items():
            self.sensor(instrument).extra_m3h = self._proved_extra_m3h
            self.sensors[instrument].take(shown, now_s, move, expected)
        self._doubts = []
        self._undo_step(now_s)
        self._find_stuck(now_s)
        if flows.metered:
            self._compare_with_meters(now_s, flows.metered)
        else:
            self._drift.clear()
        believed_floats = self._compare_with_floats(now_s, floats) if floats else []
        shown_m3 = self._compare_levels(now_s)
        if shown_m3:
            self._follow(now_s, shown_m3, flows)
        else:
            self._reckon(now_s, flows)
        return self._estimate(now_s, shown_m3, believed_floats, flows)

    @property
    def _proved_extra_m3h(self) -> float:
        if not self._filter or self._on_model or self._error_m3:
            return 0.0
        proved = self._filter.extra_m3h > SIGMAS * self._filter.extra_error_m3h
        return self._filter.extra_m3h if proved else 0.0

    def _believed(self) -> dict[Instrument, tuple[LevelSensor, float]]:
        shown = ((i, sensor, sensor.believed_m3) for i, sensor in self.sensors.items())
        return {i: (sensor, m3) for i, sensor, m3 in shown if m3 is not None}

    @property
    def _only_sensor(self) -> LevelSensor:
        return next(sensor for sensor in self.sensors.values() if sensor.believed_m3 is not None)

    def _lasting(self, pair: object, apart: bool, now_s: float) -> bool:
        if not apart:
            self._apart_s.pop(pair, None)
        return apart and now_s - self._apart_s.setdefault(pair, now_s) >= DISAGREE_S

    def _undo_step(self, now_s: float) -> None:
        """A transmitter's damping spreads a step out, and the filter has followed its beginning."""
        for sensor in self.sensors.values():
            new = sensor.fault is Fault.STEP and sensor.fault_s == now_s
            if new and sensor.shown_m3 is not None and not (self._error_m3 or self._believed()):
                self._restart(sensor.shown_m3 - sensor.offset_m3, 0.0)

    def _find_stuck(self, now_s: float) -> None:
        believed = [sensor for sensor, _ in self._believed().values()]
        stuck = [(s, s.still) for s in believed if s.still and s.looks_stuck(now_s)]
        # A second sensor is a better witness than the flows, unless an outstation froze both.
        if len(believed) > 1 and not all(s.still and s.still.exact for s in believed):
            return
        for sensor, still in stuck:
            sensor.blame(Fault.STUCK, still.since_s)
            if len(stuck) == len(believed):
                self._restart(still.first_m3 + still.moved_m3, still.error_m3)

    def _restart(self, volume_m3: float, error_m3: float) -> None:
        """The filter has been following a sensor that was wrong."""
        self._filter = VolumeFilter(volume_m3, self.noise_m3, self._fastest_m3h)
        self._error_m3 = error_m3

    def _compare_with_meters(self, now_s: float, metered: Move) -> None:
        believed, kept = self._believed(), math.exp(-metered.hours / DRIFT_HOURS)
        drift, drifted = {}, []
        for instrument, (sensor, shown_m3) in believed.items():
            gain_m3 = error_m3 = 0.0
            if before := self._drift.get(instrument):
                gain_m3 = kept * before[1] + shown_m3 - before[0] - (metered.m3 or 0)
                error_m3 = kept * before[2] + metered.error_m3
            drift[instrument] = shown_m3, gain_m3, error_m3
            if abs(gain_m3) > error_m3 + sensor.limit_m3(JUMP_SIGMAS, LEAST_DRIFT):
                drifted.append((sensor, shown_m3, gain_m3))
        self._drift = drift
        gains_m3 = [gain_m3 for _, gain_m3, _ in drift.values()]
        for sensor, shown_m3, gain_m3 in drifted:
            if len(believed) > 1 and min(m3 / gain_m3 for m3 in gains_m3) > 0.5:
                self._doubt(self._tank.name, Instrument.OUTFLOW, Fault.AGAINST_LEVEL, now_s)
                return
            sensor.blame(Fault.AGAINST_METERS, now_s - DRIFT_HOURS * HOUR_S / 2, gain_m3)
            if len(believed) == 1:
                self._restart(shown_m3 - gain_m3, abs(gain_m3))

    def _compare_with_floats(
        self, now_s: float, floats: Mapping[str, FloatSwitch]
    ) -> list[FloatSwitch]:
        """Judge the levels by the float switches, and return the switches that are believed."""
        believed_floats = []
        for name, switch in floats.items():
            switched, self._wet[name] = self._wet.get(name, switch.wet) != switch.wet, switch.wet
            against = []
            for instrument, sensor in self.sensors.items():
                if sensor.absent or sensor.shown_m3 is None:
                    continue
                above_m3 = sensor.shown_m3 - switch.volume_m3
                far = abs(above_m3) > sensor.limit_m3(JUMP_SIGMAS, FLOAT_APART)
                if switched and not far:
                    sensor.accept()
                wrong = far and (above_m3 > 0) != switch.wet and not sensor.fault
                if self._lasting((name, instrument), wrong, now_s):
                    against.append((sensor, above_m3))
            if len(against) > 1:
                self._doubt(name, Instrument.FLOAT, Fault.AGAINST_LEVEL, now_s)
                continue
            believed_floats.append(switch)
            for sensor, above_m3 in against:
                sensor.blame(Fault.AGAINST_FLOAT, now_s - HOUR_S, above_m3)
                if not self._believed():
                    self._restart(switch.volume_m3, abs(above_m3))
        return believed_floats

    def _compare_levels(self, now_s: float) -> list[float]:
        """Returns the levels that are believed."""
        first, *others = self.sensors.values()
        second = others[0] if others and not (first.absent or others[0].absent) else None
        if second and first.shown_m3 is not None and second.shown_m3 is not None:
            apart_m3 = abs(first.shown_m3 - second.shown_m3)
            limit_m3 = max(s.limit_m3(JUMP_SIGMAS, LEVELS_APART) for s in (first, second))
            if apart_m3 < limit_m3 / 2 and bool(first.fault) != bool(second.fault):
                first.accept()
                second.accept()
            limit_m3 /= 2 if "levels" in self._apart_s else 1
            apart = apart_m3 > limit_m3 and not (first.fault or second.fault)
            if self._lasting("levels", apart, now_s) and not self._blame_the_still_one():
                since_s = self._apart_s["levels"]
                self._doubt(self._tank.name, Instrument.LEVEL, Fault.AGAINST_OTHER_LEVEL, since_s)
                self._restart((first.shown_m3 + second.shown_m3) / 2, apart_m3 / 2)
                return []
        return [m3 for _, m3 in self._believed().values()]

    def _blame_the_still_one(self) -> bool:
        still = [(s, s.still) for s in self.sensors.values() if s.still and s.overdue]
        if len(still) != 1 or still[0][1].since_s >= self._apart_s["levels"]:
            return False
        still[0][0].blame(Fault.STUCK, still[0][1].since_s)
        return True

    def _doubt(self, subject: str, instrument: Instrument, fault: Fault, since_s: float) -> None:
        self._doubts.append(Doubt(subject, instrument, fault, since_s))

    def _follow(self, now_s: float, shown_m3: Sequence[float], flows: TankFlows) -> None:
        mean_m3, move = sum(shown_m3) / len(shown_m3), flows.move
        if self._filter and not self._error_m3:
            # On a model the filter learns the whole net flow, since the model is slow to ask.
            move_m3 = 0.0 if self._on_model else move.m3 or 0.0
            self._filter.predict(move.hours, move_m3, flows.timing_m3, flows.wander_m3h)
        # A change of sensor, or one that catches up, is no flow of water.
        limit_m3 = max(s.limit_m3(2 * STILL_SIGMAS, LEAST_DRIFT) for s in self.sensors.values())
        if (
            self._filter
            and not self._error_m3
            and abs(mean_m3 - self._filter.volume_m3)
            < limit_m3 + JUMP_SIGMAS * self._filter.error_m3
        ):
            self._filter.correct(mean_m3, self.noise_m3)
        else:
            self._restart(mean_m3, 0.0)
        self._seen_s = now_s

    def _reckon(self, now_s: float, flows: TankFlows) -> None:
        """With no level, the volume follows the flows."""
        if self._filter:
            move = flows.move
            self._filter.volume_m3 += move.m3 or 0.0
            unknown_m3 = self._fastest_m3h * move.hours if move.m3 is None else move.error_m3
            self._error_m3 += unknown_m3 + 1e-9

    def _estimate(
        self,
        now_s: float,
        shown_m3: Sequence[float],
        floats: Sequence[FloatSwitch],
        flows: TankFlows,
    ) -> TankEstimate | None:
        if not self._filter:
            return None
        volume_m3, error_m3 = self._filter.volume_m3, SIGMAS * self._filter.error_m3
        low_m3, high_m3 = (volume_m3 + sign * (error_m3 + self._error_m3) for sign in (-1, 1))
        stills = [s.still for s, _ in self._believed().values() if s.still] if shown_m3 else []
        overdue = bool(stills) and all(s.overdue for s, _ in self._believed().values())
        # The level may be stuck without that being proved yet.
        if len(shown_m3) == 1 and (would_m3 := self._only_sensor.if_stuck_m3) is not None:
            low_m3, high_m3 = min(low_m3, would_m3), max(high_m3, would_m3)
        # Or it may be right after all, with a burst that takes just what the pumps bring.
        for sensor in self.sensors.values() if not shown_m3 else ():
            if sensor.fault is Fault.STUCK and sensor.still:
                low_m3 = min(low_m3, sensor.still.mean_m3)
        for switch in floats:
            high_m3 = max(high_m3, switch.volume_m3) if switch.wet else high_m3
            low_m3 = low_m3 if switch.wet else min(low_m3, switch.volume_m3)
        net_m3h, net_error_m3h = flows.net_m3h or 0.0, 0.0
        if shown_m3 and not overdue:
            net_m3h = (0.0 if self._on_model else net_m3h) - self._filter.extra_m3h
            net_error_m3h = SIGMAS * self._filter.extra_error_m3h
        return TankEstimate(
            volume_m3,
            low_m3,
            high_m3,
            net_m3h,
            net_error_m3h,
            sum(shown_m3) / len(shown_m3) if shown_m3 else None,
            now_s - self._seen_s,
            max(still.since_s for still in stills) if overdue else None,
        )

    def doubts(self, now_s: float) -> Iterator[Doubt]:
        name = self._tank.name
        yield from self._doubts
        for instrument, sensor in self.sensors.items():
            if sensor.fault:
                offset_m3 = sensor.offset_m3 * (sensor.fault in OFFSETS)
                yield Doubt(name, instrument, sensor.fault, sensor.fault_s, offset_m3)
            elif sensor.absent:
                yield Doubt(name, instrument, sensor.absent, sensor.absent_s)
            elif sensor.still and (limit := sensor.at_a_limit(now_s)):
                yield Doubt(name, instrument, limit, sensor.still.since_s)
