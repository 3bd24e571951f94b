"""Which of a station's pumps deliver, from its statuses, its meters and the tank that it fills."""

import math
from collections.abc import Iterator, Mapping
from typing import Protocol

from mpcd_models.estimation.faults import Doubt, Fault, Instrument
from mpcd_models.estimation.meter import NONE, PumpMeter, Pumps, possible_flow
from mpcd_models.plant import SPEED_TOLERANCE, Station

CLEAR_VERDICT = 0.2
"""The level must be this far from halfway between what the meter and the statuses say."""
LONGEST_VERDICT_S = 3600
"""If the level has not told by then whether the meter or the status is right, the meter is."""
TRIAL_S = 3600
"""With no meter, a pump that has failed must run so long before its flow is trusted again."""


class Balance(Protocol):
    """The mass balance of the tank that a station fills."""

    def shift_m3h(self, since_s: float, flow_m3h: float) -> float | None:
        """How much more water has gone missing since then than before.

        None while the level cannot yet show a shift of `flow_m3h`.
        """

    def sudden_shift_m3h(self, flow_m3h: float) -> tuple[float, float] | None:
        """A shift of about `flow_m3h` in the last minutes, if any: its size, and when it came."""


class StationEstimator:
    def __init__(self, station: Station, answer_within_s: float) -> None:
        self.name, self._station, self._grace_s = station.name, station, answer_within_s
        self._flow, self._power = (
            PumpMeter(station, i) for i in (Instrument.FLOW, Instrument.POWER)
        )
        self._shown: Pumps | None = None
        self._speeds: dict[str, float] = {}
        self._started_s: dict[str, float] = {}
        self._wanted_s: dict[str, float] = {}
        """When each pump was last meant to run, by its command or else by its status."""
        self._changed_s = -math.inf
        self._neighbours: dict[Pumps, list[Pumps]] = {}
        self._disputed, self._disputed_s = NONE, 0.0
        """The pumps on which statuses and meter differ, and since when."""
        self._last_undecided = NONE, -math.inf
        """What the meter pointed to when a dispute was last open, and that time."""
        self._power_apart_s = math.inf
        self.undecided = False
        """Whether statuses and meter conflict, and it is not yet known which is right."""
        self.running = self.delivering = self.no_flow = NONE
        self.flow_m3h: float | None = None
        self.before_m3h: float | None = None
        self.metered = False
        self.misled_since_s: float | None = None
        """Since when `flow_m3h` has been a guess or wrong, if it is or has just been."""
        self._no_flow_s = 0.0
        self._failed = NONE
        """Unmetered pumps that gave no water, and have not proved themselves since."""
        self._doubts: list[Doubt] = []

    def at_speeds(self, now_s: float, settings: Mapping[str, float]) -> None:
        """For a table with drives. A flow follows a new speed as slowly as it does a start."""
        speeds = {pump: settings.get(pump, 0.0) for pump in self._station.pumps}
        if any(abs(s - self._speeds.get(p, 0.0)) > SPEED_TOLERANCE for p, s in speeds.items()):
            self._speeds, self._changed_s = speeds, now_s
            self._flow.at_speeds(speeds)
            self._power.at_speeds(speeds)

    def take(
        self,
        now_s: float,
        on: Pumps | None,
        flow: float | Fault | None,
        power: float | Fault | None,
        commanded: Pumps | None,
        balance: Balance | None,
        suction: Balance | None = None,
    ) -> None:
        """`on` is by the statuses, and `suction` is of the tank that the station draws from.

        None stands for what is unknown, or not there.
        """
        if isinstance(flow, float) and not possible_flow(self._station, flow):
            flow = Fault.IMPOSSIBLE
        self._flow.take(flow, now_s, on or NONE)
        self._power.take(power, now_s, on or NONE)
        self._doubts, self.misled_since_s = [], None
        if on is not None:
            if on != self._shown:
                self._started_s |= dict.fromkeys(on - (self._shown or NONE), now_s)
                self._shown, self._changed_s = on, now_s
            self._wanted_s |= dict.fromkeys(on if commanded is None else commanded, now_s)
            self.running = self.delivering = on
            meters = [m for m in (self._flow, self._power) if m.value is not None and not m.fault]
            # A booster runs without flow while its customers draw nothing.
            if meters and not (on and self._station.boosts):
                self._by_meters(now_s, on, meters, commanded, balance)
            else:
                self._disputed, self.undecided = NONE, False
                self._by_balance(now_s, on, balance, suction)
        self.metered = self._flow.value is not None and not self._flow.fault
        self.before_m3h = self.flow_m3h
        self.flow_m3h = self._flow.value if self.metered else self._unmetered_m3h(on)

    @property
    def on_trial_since_s(self) -> float | None:
        """Since when `flow_m3h` has counted on a pump that gave no water when it last ran."""
        on_trial = NONE if self.metered else self._failed & self.delivering
        return min((self._started_s.get(pump, self._changed_s) for pump in on_trial), default=None)

    def _unmetered_m3h(self, on: Pumps | None) -> float | None:
        if on is None or not (self._disputed or self._allows(on)):
            return None
        flow_m3h = self._flow.usual(self.delivering)
        return None if math.isnan(self._flow.tabled(self.delivering)) else flow_m3h

    def _allows(self, on: Pumps) -> bool:
        return on in self._near(on)

    def _near(self, on: Pumps) -> list[Pumps]:
        """The station's states with at most one pump more or less, and that with none."""
        if on not in self._neighbours:
            sets = dict.fromkeys([on, *(on ^ {pump} for pump in self._station.pumps), NONE])
            self._neighbours[on] = [pumps for pumps in sets if self._station.allows(pumps)]
        return self._neighbours[on]

    def _candidates(self, on: Pumps, commanded: Pumps | None) -> list[Pumps]:
        """Of pumps that are alike, the one that was commanded or last started is the likeliest."""

        def rank(pumps: Pumps) -> tuple[bool, float]:
            started_s = (self._started_s.get(pump, -math.inf) for pump in pumps ^ on)
            return pumps != commanded, -max(started_s, default=math.inf)

        return sorted(self._near(on), key=rank)

    def _by_meters(
        self,
        now_s: float,
        on: Pumps,
        meters: list[PumpMeter],
        commanded: Pumps | None,
        balance: Balance | None,
    ) -> None:
        agreed = self._allows(on) and all(meter.is_usual(on) for meter in meters)
        candidates, witness = [] if agreed else self._candidates(on, commanded), meters[0]
        said = [on if agreed else meter.points_to(on, candidates) for meter in meters]
        listed = self._allows(on) or said[0] != on
        rival = said[0] if listed else witness.points_to(NONE, candidates)
        self.delivering, self.no_flow = rival, NONE
        if rival == on:
            self._disputed, self.undecided = NONE, False
            self._agreed(now_s, on, power_agrees=said[-1] == on)
            return
        if self._disputed != on ^ rival:
            # A change of duty pump leaves a dead meter at 0, and its evidence must not be lost.
            said_before, until_s = self._last_undecided
            goes_on = rival == said_before and now_s - until_s <= 2 * self._grace_s
            self._disputed_s = self._disputed_s if goes_on else now_s
            self._disputed, self.undecided = on ^ rival, True
        by_power = meters[-1] is self._power and said[-1] == rival
        if self.undecided and now_s - self._disputed_s >= self._grace_s:
            verdict = (
                True
                if by_power and witness is self._flow
                else self._verdict(now_s, on, meters, balance)
            )
            self.undecided = verdict is None
            if verdict is None:
                self._doubt(self.name, witness.instrument, Fault.AGAINST_STATUS, self._disputed_s)
            elif not verdict:
                witness.blame(Fault.AGAINST_LEVEL, self._disputed_s)
                self._disputed, self.delivering, self.misled_since_s = NONE, on, self._disputed_s
                return
        if self.undecided:
            self._last_undecided = rival, now_s
            self.running = rival if rival == commanded else on
            return
        # A pump that shows no flow has stopped if it was told to, or if it draws no power.
        wanted = {p for p in on if now_s - self._wanted_s.get(p, -math.inf) < self._grace_s}
        self.no_flow = NONE if by_power else (on - rival) & wanted
        self.running, self._no_flow_s = rival | self.no_flow, self._disputed_s
        for pump in sorted(self.running ^ on):
            self._doubt(pump, Instrument.STATUS, Fault.AGAINST_FLOW, self._disputed_s)

    def _agreed(self, now_s: float, on: Pumps, power_agrees: bool) -> None:
        self._power_apart_s = math.inf if power_agrees else min(self._power_apart_s, now_s)
        if now_s - self._power_apart_s > self._grace_s:
            self._power.blame(Fault.AGAINST_STATUS, self._power_apart_s)
        if power_agrees and now_s - self._changed_s >= self._grace_s:
            self._flow.learn(on)
            self._power.learn(on)

    def _verdict(
        self, now_s: float, on: Pumps, meters: list[PumpMeter], balance: Balance | None
    ) -> bool | None:
        """Whether the first meter is right and the statuses are wrong; None if it is too early.

        The balance has counted that meter's flow, so it shows a shift only if the meter is wrong.
        """
        metered = meters[0] is self._flow
        counted_m3h = self._flow.value if metered else self._flow.usual(self.delivering)
        error_m3h = (counted_m3h or 0.0) - self._flow.usual(on)
        late = not balance or now_s - self._disputed_s >= LONGEST_VERDICT_S
        shift_m3h = balance.shift_m3h(self._disputed_s, abs(error_m3h)) if balance else None
        if shift_m3h is not None and (late or abs(shift_m3h / error_m3h - 0.5) > CLEAR_VERDICT):
            return shift_m3h / error_m3h < 0.5
        full_power = len(meters) > 1 and (self._power.value or 0) > 0.9 * self._power.usual(on)
        return not full_power if late else None

    def _by_balance(
        self, now_s: float, on: Pumps, balance: Balance | None, suction: Balance | None
    ) -> None:
        """With no meter, a pump that fails shows as a sudden loss of just its flow. So does a
        customer's draw, but then the tank that the pump draws from goes on losing that flow."""
        usual = self._flow.usual
        self.no_flow &= on
        self.delivering = working = on - self.no_flow
        if not balance:
            return
        if self.no_flow and balance.sudden_shift_m3h(usual(working) - usual(on)):
            self.no_flow, self.delivering = NONE, on
        elif working:
            fits = []
            for pumps in (pumps for pumps in self._candidates(working, None) if pumps < working):
                lost_m3h = usual(working) - usual(pumps)
                started_s = max(self._started_s[pump] for pump in working - pumps)
                if (shift := balance.sudden_shift_m3h(lost_m3h)) and started_s <= shift[1]:
                    drawn_m3h = suction.shift_m3h(shift[1], lost_m3h) if suction else -lost_m3h
                    if drawn_m3h is not None and drawn_m3h < -lost_m3h / 2:
                        fits.append((abs(shift[0] - lost_m3h), pumps, shift[1]))
            if fits:
                _, self.delivering, self._no_flow_s = min(fits, key=lambda fit: fit[0])
                self.no_flow = on - self.delivering
        proved = {p for p in self.delivering if now_s - self._started_s[p] >= TRIAL_S}
        self._failed = (self._failed - proved) | self.no_flow
        # A burst of that size looks the same, so the demand is in doubt for as long as this lasts.
        self.misled_since_s = self._no_flow_s if self.no_flow else None

    def _doubt(self, subject: str, instrument: Instrument, fault: Fault, since_s: float) -> None:
        self._doubts.append(Doubt(subject, instrument, fault, since_s))

    def doubts(self) -> Iterator[Doubt]:
        yield from self._doubts
        for pump in sorted(self.no_flow):
            yield Doubt(pump, Instrument.STATUS, Fault.NO_FLOW, self._no_flow_s)
        for meter in (self._flow, self._power):
            if meter.fault:
                yield Doubt(self.name, meter.instrument, meter.fault, meter.fault_s)
