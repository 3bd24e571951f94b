"""What the guard is told of the plant when a write is due."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

from mpcd.control.guard.shared_limits import Needs
from mpcd.control.outlook import Outlook
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.source_flow import FlowCap


@dataclass(frozen=True)
class Moment:
    now_s: float
    settings: Mapping[str, float]
    volume_m3: Mapping[str, float]
    unavailable: Set[str]
    """Links that must not be commanded."""
    in_maintenance: Set[str] = frozenset()
    """Links that an override has out of service."""
    power_caps: Sequence[PowerCap] = ()
    needs: Needs = field(default_factory=Needs)
    outlook: Outlook | None = None
    """The tanks' trends. Without it, the volumes count as exact and no tank is refilled."""
    peak_caps: Sequence[PowerCap] = ()
    """What live meters leave for the pumps in the present interval of a peak charge."""
    paid_caps: Sequence[PowerCap] = ()
    """The peaks that are paid or planned. They bind only departures from the plan."""
    flow_caps: Sequence[FlowCap] = ()

    def bounds_m3(self, tank: str) -> tuple[float, float]:
        if not self.outlook:
            return self.volume_m3[tank], self.volume_m3[tank]
        seen = self.outlook.estimate.tanks[tank]
        return seen.low_m3, seen.high_m3
