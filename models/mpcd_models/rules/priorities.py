"""The one table of priorities. Any limit outranks cost."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum


class Priority(IntEnum):
    SUPPLY = 5
    """An empty tank, too little pressure, a zone without storage that goes short."""
    DAMAGE = 4
    """An overflow, a pump that runs without flow."""
    PLANT_LIMIT = 3
    """A tank's reserve or ceiling, a source's greatest flow, a pump that is held."""
    MARGIN = 2
    """The distance from the tanks' limits that is kept against forecast error, and the hours of
    supply."""
    OPERATING_RULE = 1
    END_TARGET = 0
    PACE = -1
    """The even use of an allowance that outlasts the plan."""

    def weight(self, ratio: float) -> float:
        """The weight of a penalty, where each priority weighs `ratio` times the one below."""
        return float(ratio**self.value)


@dataclass(frozen=True)
class Violation:
    kind: str
    subject: str
    message: str
    priority: Priority = Priority.OPERATING_RULE
    second: int | None = field(default=None, compare=False)
    """When it is first broken; None for a limit on the whole span."""


class Feasibility(IntEnum):
    UNSAFE = 0
    BREAKS_RULES = 1
    MISSES_TARGETS = 2
    FEASIBLE = 3

    @classmethod
    def of(cls, violations: Iterable[Violation]) -> "Feasibility":
        gravest = max((violation.priority for violation in violations), default=None)
        if gravest is None:
            return cls.FEASIBLE
        if gravest <= Priority.END_TARGET:
            return cls.MISSES_TARGETS
        return cls.UNSAFE if gravest >= Priority.DAMAGE else cls.BREAKS_RULES


def severity(violations: Iterable[Violation]) -> tuple[int, ...]:
    """How many there are of each priority, the highest first. The lesser tuple is the safer."""
    priorities = [violation.priority for violation in violations]
    return tuple(priorities.count(priority) for priority in Priority)
