"""The stations' own start and stop levels, learnt from records and written into a site file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tomlkit

from mpcd.site.placeholder_tags import quoted
from mpcd.site.site import Site
from mpcd.studies.fit.draft import rounded
from mpcd.studies.history.metering import pump_columns, speeds_by_flow
from mpcd.studies.history.telemetry import Telemetry, by_station
from mpcd_models.plant import Stage, State, Tank
from mpcd_models.stage_fitting import WORKDAYS, Learnt, learn_stages
from mpcd_models.windows import EVERY_DAY, Window


def learnt_control(site: Site, records: Telemetry) -> dict[str, Learnt]:
    """By station, but for those whose control the site file gives already."""
    plant = site.plant
    settings = np.array(records.settings.reindex(columns=list(plant.pumps)), float)
    for station, flow_m3h in zip(
        plant.stations, by_station(plant, records.flow_m3h).T, strict=True
    ):
        columns = pump_columns(plant, station)
        settings[:, columns] = speeds_by_flow(station, settings[:, columns], flow_m3h)
    volume_m3 = records.volume_m3.reindex(columns=list(plant.tank_names)).to_numpy(float)
    learnt = learn_stages(plant, site.calendar, records.seconds.astype(int), volume_m3, settings)
    marked = {name for name, tank in site.file.tanks.items() if tank.level_control}
    free = [s.name for s in plant.stations if not s.stages and s.feeds not in marked]
    return {name: learnt[name] for name in free if name in learnt}


def described(learnt: Learnt, tank: Tank) -> Iterator[str]:
    """A sentence for each stage, and one on how well they explain the records."""
    for stage in learnt.stages:
        start, stop = (_level(tank, m3) for m3 in stage.levels_m3)
        names = " or ".join(dict.fromkeys(" + ".join(sorted(s.pumps)) for s in stage.turns))
        names += f" at {rounded(turn.flow_m3h)} m3/h" if (turn := stage.turns[0]).speeds else ""
        varies = ", or at others by time of day" if stage.periods else ""
        yield f"Today {names} starts at {start} and stops at {stop}{varies}."
    if learnt.misfit > learnt.switches / 2:
        yield "These levels explain its switches poorly, so it may be run by hand or by pressure."


def with_stages(text: str, site: Site, learnt: dict[str, Learnt]) -> str:
    """The site file's text, with a `level_control` for each of those stations."""
    document: Any = tomlkit.parse(text)
    for station in (s for s in site.plant.stations if s.name in learnt):
        tank = site.plant.tanks[site.plant.tank_names.index(station.feeds)]
        rows = "".join(f"  {_row(stage, tank)},\n" for stage in learnt[station.name].stages)
        document["stations"][station.name]["level_control"] = tomlkit.value(f"[\n{rows}]")
    return tomlkit.dumps(document)


def _row(stage: Stage, tank: Tank) -> str:
    def turn(state: State) -> str:
        flow = f', flow = "{rounded(state.flow_m3h)} m3/h"' if state.speeds else ""
        return f"pumps = [{', '.join(map(quoted, sorted(state.pumps)))}]{flow}"

    def levels(pair: tuple[float, float]) -> str:
        return f'start = "{_level(tank, pair[0])}", stop = "{_level(tank, pair[1])}"'

    parts = [turn(stage.turns[0]), levels(stage.levels_m3)]
    if others := ", ".join(f"{{ {turn(state)} }}" for state in stage.turns[1:]):
        parts.append(f"alternates_with = [{others}]")
    if rows := "".join(f"    {{ {_when(w)}, {levels(pair)} }},\n" for w, pair in stage.periods):
        parts.append(f"periods = [\n{rows}  ]")
    return f"{{ {', '.join(parts)} }}"


def _level(tank: Tank, m3: float) -> str:
    m3 = max(m3, 0)
    return f"{rounded(round(tank.shape.level_m(m3), 3))} m" if tank.curve else f"{m3:.5g} m3"


def _when(window: Window) -> str:
    days = {EVERY_DAY: "", WORKDAYS: 'days = "Mon-Fri", '}.get(
        window.days, 'days = "Sat,Sun,Hol", '
    )
    begin, end = (f"{minute // 60:02}:{minute % 60:02}" for minute in window.minutes)
    return f'{days}hours = "{begin}-{end}"'
