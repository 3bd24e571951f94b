"""The plan that the daemon follows, and what it expects of it."""

from dataclasses import dataclass

from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Plan, Problem


@dataclass(frozen=True)
class Course:
    problem: Problem
    plan: Plan
    outcome: Outcome
