"""How measured flows and powers compare with the site's figures, and how surely that is known."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpcd_models.correction import scaled, with_power
from mpcd_models.problem import Problem

UNMEASURED_ERROR, FITTED_ERROR, LEAST_ERROR = 0.05, 0.02, 0.005
"""Standard errors, as shares: of a site file's figure, of a fitted one, and the least allowed."""


class Ratio(NamedTuple):
    """A measured figure over the model's, and the standard error of that."""

    mean: float = 1.0
    error: float = UNMEASURED_ERROR


ByState = dict[frozenset[str], Ratio]
"""By the pumps that run."""


@dataclass
class Ratios:
    """The ratios of one station's flow or power: in general, and for each set of running pumps."""

    usual: Ratio = field(default_factory=Ratio)
    by_pumps: ByState = field(default_factory=dict)

    def of(self, pumps: frozenset[str]) -> Ratio:
        return self.by_pumps.get(pumps, self.usual)

    @property
    def measured(self) -> bool:
        return self.usual != Ratio()


@dataclass(frozen=True)
class Calibration:
    """The ratios by station. Called on a problem, it scales the pumps by them."""

    flow: dict[str, Ratios]
    power: dict[str, Ratios]

    def __call__(self, problem: Problem) -> Problem:
        if not problem.hydraulics:
            plant = scaled(
                problem.plant,
                lambda s, state: (
                    self.flow[s.name].of(state.pumps).mean,
                    self.power[s.name].of(state.pumps).mean,
                ),
            )
            return replace(problem, plant=plant)
        strength, power = (
            {name: own.usual.mean for name, own in by_station.items() if own.measured}
            for by_station in (self.flow, self.power)
        )
        problem = replace(problem, hydraulics=replace(problem.hydraulics, pump_strength=strength))
        return with_power(problem, power)
