"""The method that starts from the LP per station."""

from mpcd_models.planners.city import objection
from mpcd_models.planners.city.stages import by_station as plan

__all__ = ["objection", "plan"]
