"""Soft limits, and the price of breaking each."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.milp.choices import Choice
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats
from mpcd_models.violations import TOLERANCE_M3


@dataclass(frozen=True)
class Band:
    """Volumes to stay between, with the penalty per m3 and step outside them."""

    low_m3: Floats
    high_m3: Floats
    low_penalty: float
    high_penalty: float


@dataclass(frozen=True)
class Limits:
    """From dearest: empty tank, overflow, source, run times, starts and end, margin."""

    bands: tuple[Band, ...]
    source_penalty: float
    """Per m3/h and step."""
    time_penalty: float
    """Per step that a run or rest lacks."""
    start_penalty: float
    end_penalty: float
    """Per m3."""

    def tank_penalty(self, k: int, volume_m3: Floats, end_m3: float | None) -> Floats:
        """For one tank at the end of a step; `end_m3` is given for the last step."""
        penalty = np.zeros_like(volume_m3)
        for band in self.bands:
            penalty += band.low_penalty * np.maximum(band.low_m3[k] - volume_m3, 0)
            penalty += band.high_penalty * np.maximum(volume_m3 - band.high_m3[k], 0)
        if end_m3 is not None:
            penalty += self.end_penalty * np.maximum(end_m3 - volume_m3, 0)
        return penalty


def limits(problem: Problem, groups: list[Choice]) -> Limits:
    plant = problem.plant
    # A breach just large enough to be reported must cost more than any one step of pumping.
    dearest_step = sum(np.abs(g.cost).max() + g.start_cost * len(g.pumps) for g in groups) or 1.0
    breach = float(dearest_step / TOLERANCE_M3)
    top_m3 = plant.max_m3 - 2 * TOLERANCE_M3 * problem.rules.never_full
    # No end target is worth a short run or rest, so what does outrank those must be dearer still.
    grave = breach * (100 if any(group.timed for group in groups) else 1)
    bands = [Band(plant.min_m3, top_m3, 30 * grave, 10 * grave)]
    if (margin_m3 := problem.margin_m3).any():
        # Dipping a tenth of the way into the smallest margin is worth one such step.
        caution = min(float(10 * dearest_step / margin_m3[margin_m3 > 0].min()), breach / 10)
        bands.append(Band(plant.min_m3 + margin_m3, top_m3 - margin_m3, caution, caution))
    return Limits(
        tuple(bands),
        source_penalty=3 * grave,
        time_penalty=float(breach * (plant.max_m3 - plant.min_m3).max()),
        start_penalty=float(breach * (plant.max_m3 - plant.min_m3).min() / 100),
        end_penalty=breach,
    )
