"""A problem whose pumps give another flow, or draw another power, than the site's figures say."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from mpcd_models.plant import Group, Plant, State, Station
from mpcd_models.problem import Problem


def scaled(plant: Plant, ratios: Callable[[Station, State], tuple[float, float]]) -> Plant:
    """The plant with each state's flow and power multiplied by its two `ratios`."""

    def state(station: Station, own: State) -> State:
        flow, power = ratios(station, own)
        return replace(own, flow_m3h=own.flow_m3h * flow, power_kw=own.power_kw * power)

    stations = (
        replace(s, groups=tuple(Group(tuple(state(s, own) for own in g.states)) for g in s.groups))
        for s in plant.stations
    )
    return replace(plant, stations=tuple(stations))


def with_power(problem: Problem, ratios: Mapping[str, float]) -> Problem:
    """The problem with each station's power multiplied by its ratio."""
    if not ratios:
        return problem
    if problem.hydraulics:
        return replace(problem, hydraulics=replace(problem.hydraulics, power_ratio=ratios))
    return replace(problem, plant=scaled(problem.plant, lambda s, _: (1, ratios.get(s.name, 1))))
