"""The sections that describe sources, zones and stations."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from mpcd.site.fields import (
    Count,
    Flow,
    KeyProblem,
    Length,
    LevelOrVolume,
    Name,
    NonNegative,
    Number,
    Power,
    Section,
    Volume,
    refer,
    requiring,
)
from mpcd.site.rules import DrawnSection, PowerFactor, SwitchingKeys
from mpcd.site.tanks import TankSection
from mpcd.site.when import Month, When
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError
from mpcd_models.plant import IDLE, DirectZone, Group, Source, Stage, State, Station

EVERY_PUMP, SLOWEST = "", 0.2
_RUN_FIT = "run `mpcd fit SITE --telemetry FILE --out NEW_SITE`"
_LICENCES = ("max_daily", "day", 1), ("max_monthly", "month", 31), ("max_yearly", "year", 366)
_Efficiency = Annotated[
    Number, requiring(lambda x: 0.1 <= x <= 1, "must be from 0.1 to 1, such as 0.72 for 72%")
]


class TierRow(Section):
    above: Annotated[Volume, Field(gt=0)]
    cost_per_m3: NonNegative


class SourceSection(Section):
    needs = {"year_starts": ("max_yearly",), "drawn": ("max_yearly",)}

    max_flow: Flow | None = None
    min_flow: Flow = 0.0
    max_change: Flow | None = None
    max_daily: Volume | None = None
    max_monthly: Volume | None = None
    max_yearly: Volume | None = None
    year_starts: Month = 1
    drawn: DrawnSection | None = None
    cost_per_m3: NonNegative = 0.0
    take_or_pay: Volume = 0.0
    tiers: list[TierRow] = Field([], max_length=20)
    billed_by: Literal["day", "month"] | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.max_flow is not None and self.min_flow > self.max_flow:
            raise KeyProblem("min_flow", "must not be above max_flow")
        for key, period, days in _LICENCES:
            if (m3 := getattr(self, key)) is not None and 24 * days * self.min_flow > m3:
                raise KeyProblem(key, f"is less than a {period} at min_flow")
        if bool(self.take_or_pay or self.tiers) != bool(self.billed_by):
            mend = 'goes with take_or_pay or tiers, and says whether those are by "day" or "month"'
            raise KeyProblem("billed_by", mend)
        if any(a.above >= b.above for a, b in pairwise(self.tiers)):
            raise KeyProblem("tiers", "each must begin above the one before")
        if self.take_or_pay and not self.owed:
            raise KeyProblem("take_or_pay", "needs a cost_per_m3")
        return self

    @property
    def _rises(self) -> list[tuple[float, float]]:
        """Each volume of a period above which the price changes, and by how much."""
        prices = [0.0, self.cost_per_m3, *(tier.cost_per_m3 for tier in self.tiers)]
        rises = (after - before for before, after in pairwise(prices))
        return list(zip([0.0, *(tier.above for tier in self.tiers)], rises, strict=True))

    @property
    def owed(self) -> float:
        """The cost of the volume that is paid for in each period, whether or not it is taken."""
        return sum(rise * max(self.take_or_pay - m3, 0) for m3, rise in self._rises)

    @property
    def price_steps(self) -> dict[float, float]:
        """The rise in what one more m3 costs, above each volume of a period."""
        steps = {0.0: 0.0}
        for m3, rise in self._rises:
            steps[max(m3, self.take_or_pay)] = steps.get(max(m3, self.take_or_pay), 0) + rise
        return steps

    def build(self, name: str) -> Source:
        most, change = (
            math.inf if m3h is None else m3h for m3h in (self.max_flow, self.max_change)
        )
        return Source(name, most, self.min_flow, change, self.price_steps[0])


class ZoneSection(Section):
    surplus_to: str
    share: Annotated[Number, Field(ge=0, le=1)]

    def build(self, name: str) -> DirectZone:
        return DirectZone(name, self.surplus_to, self.share)


class ValveRow(Section):
    name: Name
    flow: Annotated[Flow, Field(gt=0)]


def _speed(text: object) -> float:
    with suppress(ValueError):
        percent = isinstance(text, str) and text.strip().endswith("%")
        if percent and SLOWEST <= (speed := round(float(str(text).strip()[:-1]) / 100, 6)) <= 1:
            return speed
    raise InputError('must be from "20%" to "100%" of full speed')


def _by_pump(given: object) -> dict[str, object]:
    return given if isinstance(given, dict) else {EVERY_PUMP: given}


def _speeds(given: object) -> dict[str, float]:
    return {pump: _speed(text) for pump, text in _by_pump(given).items()}


class _Duty(Section):
    flow: Annotated[Flow, Field(gt=0)]
    power: Power
    speed: Annotated[dict[str, float], BeforeValidator(_speeds)] = {}

    def speed_of(self, pump: str) -> float:
        return self.speed.get(pump, self.speed.get(EVERY_PUMP, 1.0))

    @model_validator(mode="before")
    @classmethod
    def _has_figures(cls, data: Any) -> Any:
        if isinstance(data, str) and cls is PumpRow:
            raise KeyProblem((), f'"{data}" has no flow or power yet; {_RUN_FIT}')
        if isinstance(data, dict) and data.keys() <= cls.model_fields.keys():
            for key in ("flow", "power"):
                if key not in data:
                    raise KeyProblem(key, f"missing; add it, or {_RUN_FIT}")
        return data


class StateRow(_Duty):
    pumps: list[Name] = Field(min_length=1)


class PumpRow(_Duty):
    name: Name
    max_starts: Count | None = None

    @property
    def pumps(self) -> list[str]:
        return [self.name]


class TurnRow(Section):
    pumps: list[Name] = Field(min_length=1)
    flow: Flow | None = None
    """Chooses among the speeds or rates of those pumps; by default they run at their fastest."""

    def build(self, station: Station) -> State:
        running = frozenset(self.pumps)
        for pump in running:
            refer("pumps", pump, "pump of this station", station.pumps)
        if not station.allows(running):
            raise KeyProblem("pumps", "is no state of this station")
        speeds = (dict.fromkeys(running, percent / 100) for percent in range(100, 0, -1))
        own = [state.settings for group in station.groups for state in group.states]
        offers = (station.at(each).state_of(running) for each in (*speeds, *own))
        return min(offers, key=lambda state: abs(state.flow_m3h - (self.flow or 1e12)))


class StagePeriod(When):
    start: LevelOrVolume
    stop: LevelOrVolume


class StageRow(TurnRow):
    """A row of a station's `level_control`: when its PLC runs these pumps today."""

    start: LevelOrVolume
    stop: LevelOrVolume
    alternates_with: list[TurnRow] = Field([], max_length=30)
    periods: list[StagePeriod] = Field([], max_length=300)

    def stage(self, station: Station, tank: TankSection, calendar: Calendar) -> Stage:
        def levels_m3(row: StageRow | StagePeriod) -> tuple[float, float]:
            start, stop = tank.volume_m3("start", *row.start), tank.volume_m3("stop", *row.stop)
            if start >= stop:
                raise KeyProblem("stop", "must be above start, in each of its periods too")
            return start, stop

        turns = tuple(turn.build(station) for turn in (self, *self.alternates_with))
        periods = tuple((row.window, levels_m3(row)) for row in self.periods)
        return Stage(turns, levels_m3(self), periods, calendar)


class StationSection(SwitchingKeys):
    draws_from: str | None = Field(None, alias="from")
    to: str
    tariff: str | None = None
    start_cost: NonNegative = 0.0
    flow_control: StrictBool = False
    """Its PLC holds a flow setpoint, so rows of the same pumps may differ in flow alone."""
    efficiency: _Efficiency | None = None
    lift: Annotated[Length, Field(gt=0)] | None = None
    rated_power: Annotated[dict[str, Annotated[Power, Field(gt=0)]], BeforeValidator(_by_pump)] = {}
    """`mpcd fit` uses `efficiency`, `lift` and `rated_power` where power is not metered."""
    states: list[StateRow] = Field([], max_length=255)
    pumps: list[PumpRow] = []
    valves: list[ValveRow] = []
    power_factor: PowerFactor | None = None
    max_power: Power | None = None
    level_control: list[StageRow] = Field([], max_length=30)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(map(bool, (self.states, self.pumps, self.valves))) != 1:
            raise KeyProblem((), "give either states (a table), pumps (independent ones) or valves")
        if self.draws_from == self.to:
            raise KeyProblem("from", "a station cannot draw from the tank that it feeds")
        key = "states" if self.states else "pumps"
        if self.flow_control and key == "pumps":
            raise KeyProblem("flow_control", "needs a table of states")
        for pump in self.rated_power.keys() - {EVERY_PUMP}:
            refer("rated_power", pump, "pump", [p for row in self.rows for p in row.pumps])
        listed = [(state.pumps, state.speeds) for state in self._states]
        for i, row in enumerate(self.rows):
            for pump in row.speed.keys() - {EVERY_PUMP}:
                refer((key, i, "speed"), pump, "pump of this row", row.pumps)
            if listed[i] in listed[:i] or len(listed[i][0]) < len(row.pumps):
                mend = "remove one, or give each its speed"
                path = (key, i, "pumps" if self.states else "name")
                raise KeyProblem(path, f"listed twice; {mend}")
        return self

    @property
    def rows(self) -> Sequence[StateRow | PumpRow]:
        return self.states or self.pumps

    @property
    def _states(self) -> list[State]:
        """A state for each row. Under flow control, its share of the top flow acts as a speed."""
        states = []
        for row in self.rows:
            pumps, share = frozenset(row.pumps), 1.0
            if self.flow_control and not row.speed:
                share = row.flow / max(r.flow for r in self.rows if frozenset(r.pumps) == pumps)
            speeds = ((pump, round(share * row.speed_of(pump), 6)) for pump in pumps)
            slowed = frozenset((pump, speed) for pump, speed in speeds if speed < 1)
            states.append(State(pumps, row.flow, row.power, slowed))
        return states

    def build(self, name: str) -> Station:
        together: dict[frozenset[str], list[State]] = {}
        for state in self._states:
            together.setdefault(frozenset() if self.states else state.pumps, []).append(state)
        valves = [[State(frozenset([row.name]), row.flow, 0.0)] for row in self.valves]
        groups = tuple(Group((IDLE, *states)) for states in (*together.values(), *valves))
        return Station(
            name, self.draws_from, self.to, groups, self.start_cost, of_valves=bool(valves)
        )
