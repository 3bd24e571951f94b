"""A PLC that starts and stops each pump at two levels, which a supervisor may move."""

from collections.abc import Mapping

from mpcd.readings import LevelMoves
from mpcd.site.level_setpoints import Levels, SetpointLimits
from mpcd_models.plant import Plant


class LevelPlc:
    """It checks no setpoint and has no timers. Its one interlock is the table of states."""

    def __init__(self, plant: Plant, limits: Mapping[str, SetpointLimits]) -> None:
        self._plant, self._limits = plant, limits
        self.levels = {pump: own.usual for pump, own in limits.items()}
        self._called: set[str] = set()
        self._running: frozenset[str] = frozenset()

    def move(self, moves: LevelMoves) -> None:
        for pump, new in moves.items():
            pairs = zip(self.levels[pump], new, strict=True)
            self.levels[pump] = Levels(*(old if m3 is None else m3 for old, m3 in pairs))

    def scan(self, volume_m3: Mapping[str, float], held: Mapping[str, float]) -> dict[str, float]:
        """Each pump's setting. One that is `held` obeys nobody."""
        for pump, (start_m3, stop_m3) in self.levels.items():
            if (m3 := volume_m3[self._limits[pump].tank]) >= stop_m3:
                self._called.discard(pump)
            elif m3 <= start_m3:
                self._called.add(pump)
        asked = self._called.union(pump for pump, setting in held.items() if setting)

        def rank(pumps: frozenset[str]) -> tuple[int, int, float]:
            start_m3 = sum(self.levels[pump].start_m3 for pump in pumps)
            return len(pumps), len(pumps & self._running), start_m3

        offers = ([s.pumps for s in group.states_with(held)] for group in self._plant.groups)
        chosen = (
            max((p for p in own if p <= asked), key=rank, default=frozenset()) for own in offers
        )
        self._running = frozenset().union(*chosen)
        return {pump: float(pump in self._running) for pump in self.levels}
