"""Figures that the records do not hold: from the same pumps' other speeds, a lift or a rating."""

from collections.abc import Iterator

import numpy as np

from mpcd.site.plant import EVERY_PUMP, StationSection
from mpcd.studies.fit.draft import Row
from mpcd.studies.fit.states import Estimate, FittedStation
from mpcd_models.fitting import KW_PER_M3H_M

USUAL_EFFICIENCY = 0.7
USUAL_LOAD = 0.85
"""What a pump draws at its duty, as a share of its motor's rating."""
AFFINITY_ERROR, LIFT_ERROR, RATING_ERROR = 0.1, 0.2, 0.25
_Guess = tuple[float, float, str]
"""A figure, how far off it may be as a share, and what it comes from."""


def with_estimates(rows: list[Row], section: StationSection, fitted: FittedStation) -> list[Row]:
    """Only a row that lacks a figure gets one, and `fitted` lists it."""
    done = []
    for row in rows:
        alike = [other for other in rows if set(other.pumps) == set(row.pumps) and other.speeds]
        for quantity, guesses in (("flow", _flows), ("power", _powers)):
            if getattr(row, quantity) is None and (guess := next(guesses(row, alike, section), ())):
                fitted.estimated.append(Estimate(row.pumps, row.speeds, quantity, *guess))
                row = row.having(quantity, guess[0])
        done.append(row)
    return done


def _flows(row: Row, alike: list[Row], section: StationSection) -> Iterator[_Guess]:
    """On a quadratic curve against a static head, flow squared is linear in speed squared."""
    known = np.array([(other.speed, other.flow) for other in alike if other.flow], dtype=float)
    if len(known) > 1 and np.ptp(known[:, 0]) > 0:
        squared = np.polyval(np.polyfit(known[:, 0] ** 2, known[:, 1] ** 2, 1), row.speed**2)
        if squared > 0:
            yield float(np.sqrt(squared)), AFFINITY_ERROR, "its other speeds"


def _powers(row: Row, alike: list[Row], section: StationSection) -> Iterator[_Guess]:
    if known := [other for other in alike if other.power]:
        near = min(known, key=lambda other: abs(other.speed - row.speed))
        yield (near.power or 0) * (row.speed / near.speed) ** 3, AFFINITY_ERROR, "its other speeds"
    if section.lift and row.flow:
        efficiency = section.efficiency or USUAL_EFFICIENCY
        yield row.flow * section.lift * KW_PER_M3H_M / efficiency, LIFT_ERROR, "the lift"
    ratings = section.rated_power
    if all(pump in ratings or EVERY_PUMP in ratings for pump in row.pumps):
        rated_kw = np.array([ratings.get(pump) or ratings[EVERY_PUMP] for pump in row.pumps])
        drawn_kw = USUAL_LOAD * rated_kw * np.array(row.speeds or 1) ** 3
        yield float(drawn_kw.sum()), RATING_ERROR, "the rated power"
