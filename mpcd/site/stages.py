"""The rows of a station's `level_control`: how its PLC runs it today."""

from pydantic import Field

from mpcd.site.fields import Flow, KeyProblem, Name, Section, refer
from mpcd.site.tanks import LevelOrVolume, TankSection
from mpcd.site.when import When
from mpcd_models.calendar import Calendar
from mpcd_models.plant import Stage, State, Station


class TurnRow(Section):
    pumps: list[Name] = Field(min_length=1)
    flow: Flow | None = None
    """Chooses among the speeds or rates of those pumps; by default they run at their fastest."""

    def build(self, station: Station) -> State:
        running = frozenset(self.pumps)
        for pump in running:
            refer(("pumps",), pump, "pump of this station", station.pumps)
        if not station.allows(running):
            raise KeyProblem(("pumps",), "is no state of this station")
        speeds = (dict.fromkeys(running, percent / 100) for percent in range(100, 0, -1))
        own = [state.settings for group in station.groups for state in group.states]
        offers = (station.at(each).state_of(running) for each in (*speeds, *own))
        return min(offers, key=lambda state: abs(state.flow_m3h - (self.flow or 1e12)))


class StagePeriod(When):
    start: LevelOrVolume
    stop: LevelOrVolume


class StageRow(TurnRow):
    start: LevelOrVolume
    stop: LevelOrVolume
    alternates_with: list[TurnRow] = Field([], max_length=30)
    periods: list[StagePeriod] = Field([], max_length=300)

    def stage(self, station: Station, tank: TankSection, calendar: Calendar) -> Stage:
        def levels_m3(row: StageRow | StagePeriod) -> tuple[float, float]:
            start, stop = tank.volume_m3("start", *row.start), tank.volume_m3("stop", *row.stop)
            if start >= stop:
                raise KeyProblem(("stop",), "must be above start, in each of its periods too")
            return start, stop

        turns = tuple(turn.build(station) for turn in (self, *self.alternates_with))
        periods = tuple((row.window, levels_m3(row)) for row in self.periods)
        return Stage(turns, levels_m3(self), periods, calendar)
