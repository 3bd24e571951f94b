"""A PLC that starts and stops each pump or stage at two levels, which a supervisor may move."""

from collections import deque
from collections.abc import Mapping

from mpcd.readings import LevelMoves
from mpcd.site.level_setpoints import Levels, SetpointLimits
from mpcd_models.plant import Plant


class LevelPlc:
    """A PLC that checks no setpoint and has no timers. Its one interlock is the table of states.

    Pumps that share their stages take turns: the duty passes on whenever all of them have stopped.
    """

    def __init__(self, plant: Plant, limits: Mapping[str, SetpointLimits]) -> None:
        self._plant, self._limits = plant, limits
        self.levels = {stage: own.usual for stage, own in limits.items()}
        self._turns = {own.pumps: deque(own.pumps) for own in limits.values()}
        self._called: set[str] = set()
        self._running: frozenset[str] = frozenset()

    def move(self, moves: LevelMoves) -> None:
        for stage, new in moves.items():
            pairs = zip(self.levels[stage], new, strict=True)
            self.levels[stage] = Levels(*(old if m3 is None else m3 for old, m3 in pairs))

    def scan(self, volume_m3: Mapping[str, float], held: Mapping[str, float]) -> dict[str, float]:
        """Each pump's setting. One that is `held` obeys nobody."""
        for stage, (start_m3, stop_m3) in self.levels.items():
            if (m3 := volume_m3[self._limits[stage].tank]) >= stop_m3:
                self._called.discard(stage)
            elif m3 <= start_m3:
                self._called.add(stage)
        starts_m3 = {pump: 0.0 for pump, setting in held.items() if setting}
        for pumps, turns in self._turns.items():
            called = (own for own in self._called if self._limits[own].pumps == pumps)
            own_m3 = sorted((self.levels[stage].start_m3 for stage in called), reverse=True)
            if not own_m3 and self._running.intersection(pumps):
                turns.rotate(-1)
            free = [pump for pump in turns if held.get(pump, 1)]
            free.sort(key=lambda pump: pump not in self._running)
            starts_m3 |= dict(zip(free, own_m3, strict=False))

        def rank(pumps: frozenset[str]) -> tuple[int, int, float]:
            return len(pumps), len(pumps & self._running), sum(map(starts_m3.__getitem__, pumps))

        chosen = frozenset[str]()
        for group in self._plant.groups:
            offers = (s.pumps for s in group.states_with(held) if s.pumps <= starts_m3.keys())
            best = max(offers, key=rank, default=frozenset[str]())
            chosen |= best
        self._running = chosen
        return {pump: float(pump in self._running) for pump in self._plant.pumps}
