"""What a planner keeps from one plan to the next, since it takes long to make."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mpcd_models.formulation.kept import KeptModels

if TYPE_CHECKING:
    from mpcd_models.planners.network.rounds import Measurements


@dataclass
class Memory:
    models: KeptModels = field(default_factory=KeptModels)
    network: "Measurements | None" = None
