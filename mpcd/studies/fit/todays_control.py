"""The stations' own start and stop levels, learnt from records and written into a site file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tomlkit

from mpcd.site.placeholder_tags import quoted
from mpcd.site.site import Site
from mpcd.studies.fit.draft import inline_table, rounded
from mpcd.studies.fit.states import FittedStation
from mpcd.studies.history.metering import pump_columns, speeds_by_flow
from mpcd.studies.history.telemetry import Telemetry, by_station
from mpcd_models.plant import Stage, State, Tank
from mpcd_models.stage_fitting import WORKDAYS, Learnt, learn_stages
from mpcd_models.windows import EVERY_DAY, Window


def with_todays_control(
    text: str, site: Site, records: Telemetry, stations: list[FittedStation]
) -> str:
    """Adds a `level_control` to each station in `text` that has none, nor has its tank.

    `site` is what the text describes. Each of `stations` gets notes on the levels that were learnt.
    """
    plant = site.plant
    settings = np.array(records.settings.reindex(columns=list(plant.pumps)), float)
    for station, m3h in zip(plant.stations, by_station(plant, records.flow_m3h).T, strict=True):
        columns = pump_columns(plant, station)
        settings[:, columns] = speeds_by_flow(station, settings[:, columns], m3h)
    volume_m3 = records.volume_m3.reindex(columns=list(plant.tank_names)).to_numpy(float)
    learnt = learn_stages(plant, site.calendar, records.seconds.astype(int), volume_m3, settings)
    marked = {name for name, tank in site.file.tanks.items() if tank.level_control}
    document: Any = tomlkit.parse(text)
    for fitted, station in zip(stations, plant.stations, strict=True):
        if station.name in learnt and not station.stages and station.feeds not in marked:
            tank = plant.tanks[plant.tank_names.index(station.feeds)]
            fitted.notes += _described(learnt[station.name], tank)
            rows = "".join(f"  {_row(stage, tank)},\n" for stage in learnt[station.name].stages)
            document["stations"][station.name]["level_control"] = tomlkit.value(f"[\n{rows}]")
    return tomlkit.dumps(document)


def _described(learnt: Learnt, tank: Tank) -> Iterator[str]:
    """A sentence for each stage, and one on how well they explain the records."""
    for stage in learnt.stages:
        start, stop = (_level(tank, m3) for m3 in stage.levels_m3)
        names = " or ".join(dict.fromkeys(" + ".join(sorted(s.pumps)) for s in stage.turns))
        names += f" at {rounded(turn.flow_m3h)} m3/h" if (turn := stage.turns[0]).speeds else ""
        varies = ", or at others by time of day" if stage.periods else ""
        yield f"Today {names} starts at {start} and stops at {stop}{varies}."
    if learnt.misfit > learnt.switches / 2:
        yield "These levels explain its switches poorly, so it may be run by hand or by pressure."


def _row(stage: Stage, tank: Tank) -> str:
    """A stage as one row of `level_control`."""

    def turn(state: State) -> dict[str, str]:
        flow = {"flow": f'"{rounded(state.flow_m3h)} m3/h"'} if state.speeds else {}
        return {"pumps": f"[{', '.join(map(quoted, sorted(state.pumps)))}]"} | flow

    def levels(pair: tuple[float, float]) -> dict[str, str]:
        return {"start": quoted(_level(tank, pair[0])), "stop": quoted(_level(tank, pair[1]))}

    def when(window: Window) -> dict[str, str]:
        days = {"days": '"Mon-Fri"' if window.days == WORKDAYS else '"Sat,Sun,Hol"'}
        begin, end = (f"{minute // 60:02}:{minute % 60:02}" for minute in window.minutes)
        return ({} if window.days == EVERY_DAY else days) | {"hours": f'"{begin}-{end}"'}

    pairs = turn(stage.turns[0]) | levels(stage.levels_m3)
    if others := ", ".join(inline_table(turn(state)) for state in stage.turns[1:]):
        pairs["alternates_with"] = f"[{others}]"
    if rows := "".join(f"    {inline_table(when(w) | levels(m3))},\n" for w, m3 in stage.periods):
        pairs["periods"] = f"[\n{rows}  ]"
    return inline_table(pairs)


def _level(tank: Tank, m3: float) -> str:
    m3 = max(m3, 0)
    return f"{rounded(round(tank.shape.level_m(m3), 3))} m" if tank.curve else f"{m3:.5g} m3"
