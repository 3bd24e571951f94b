"""Whose each start and stop level in the PLC is: the usual one, mpcd's, or someone else's."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpcd.control.context import Context
from mpcd.readings import level_tags
from mpcd.site.level_setpoints import Levels


@dataclass
class Level:
    """One start or stop level of one pump."""

    usual_m3: float
    tolerance_m3: float
    """A tag's resolution may change a written level by this much."""
    held_m3: float | None = None
    """What the PLC holds; None until it has been read."""
    written_m3: list[float] = field(default_factory=list)
    """What mpcd has written and the PLC may hold. It is empty unless the level is mpcd's."""
    foreign: bool = False
    """Whether someone else has set it."""

    def near(self, m3: float, other_m3: float | None) -> bool:
        return other_m3 is not None and abs(m3 - other_m3) <= self.tolerance_m3

    def see(self, m3: float, all_usual: bool) -> None:
        """`all_usual`: the whole station is at its usual levels, as after a restart of its PLC."""
        if self.near(m3, self.held_m3):
            return
        own_m3 = next((own for own in self.written_m3 if self.near(m3, own)), None)
        if own_m3 is not None:
            self.held_m3 = own_m3
        elif self.near(m3, self.usual_m3) and (all_usual or not self.written_m3):
            self.held_m3, self.written_m3, self.foreign = self.usual_m3, [], False
        else:
            self.held_m3, self.written_m3, self.foreign = m3, [], True

    def arrived(self, m3: float) -> None:
        self.held_m3, self.written_m3 = m3, [] if m3 == self.usual_m3 else [m3]


class LevelOwnership:
    """The journal keeps what mpcd has written, so that a successor can tell its own levels."""

    def __init__(self, context: Context) -> None:
        self._site, self._context = context.site, context
        self.pairs = {
            pump: [Level(usual_m3, limits.push_m3) for usual_m3 in limits.usual]
            for pump, limits in self._site.file.setpoint_limits.items()
        }
        """By pump: its start level and its stop level."""
        self._noted: dict[str, list[list[float]]] = {pump: [[], []] for pump in self.pairs}
        for record in context.journal.latest("level_setpoints"):
            fields = record.fields
            if record.name in self.pairs and not fields["restored"]:
                last = [[fields["start_m3"]], [fields["stop_m3"]]]
                written = json.loads(fields["written_m3"]) if "written_m3" in fields else last
                self._noted[record.name] = written
                for level, written_m3 in zip(self.pairs[record.name], written, strict=True):
                    level.written_m3 = list(written_m3)

    def is_news(self, shown: Mapping[str, Levels]) -> bool:
        return any(not level.near(m3, level.held_m3) for level, m3 in self._beside(shown))

    def see(self, shown: Mapping[str, Levels]) -> None:
        limits = self._site.file.setpoint_limits
        for station in self._site.plant.stations:
            own = self._beside(
                {k: v for k, v in shown.items() if limits[k].pumps[0] in station.pumps}
            )
            all_usual = all(level.near(m3, level.usual_m3) for level, m3 in own)
            for level, m3 in own:
                level.see(m3, all_usual)
        self.note()

    def _beside(self, shown: Mapping[str, Levels]) -> list[tuple[Level, float]]:
        pairs = (zip(self.pairs[pump], levels, strict=True) for pump, levels in shown.items())
        return [each for pair in pairs for each in pair]

    @property
    def foreign(self) -> list[str]:
        """The pumps with a level that someone else has set."""
        return [pump for pump, pair in self.pairs.items() if any(own.foreign for own in pair)]

    def accept(self) -> None:
        """An operator has let mpcd in, so it may move the levels that stand now."""
        for level in (level for pair in self.pairs.values() for level in pair):
            level.foreign = False

    def note(self) -> None:
        """Journal each pump whose last record no longer tells a successor what mpcd has written."""
        for pump, pair in self.pairs.items():
            written = [list(level.written_m3) for level in pair]
            both = zip(written, self._noted[pump], strict=True)
            if any(bool(now) != bool(then) or not set(now) <= set(then) for now, then in both):
                self._noted[pump] = written
                self._context.note("level_setpoints", pump, **dict(self._fields(pump)))

    def _fields(self, pump: str) -> Iterator[tuple[str, Any]]:
        pair, opcua = self.pairs[pump], self._site.file.opcua
        for key, level in zip(Levels._fields, pair, strict=True):
            yield key, [level.held_m3 or level.usual_m3, *level.written_m3][-1]
        yield "restored", not any(level.written_m3 for level in pair)
        yield "written_m3", json.dumps([level.written_m3 for level in pair])
        if opcua:
            yield "endpoint", opcua.endpoint
            yield "tags", json.dumps(list(self._in_tags(pump)))

    def _in_tags(self, pump: str) -> Iterator[dict[str, Any]]:
        """The levels in the tags' own numbers, which still serve if the pump leaves the file."""
        for i, tag in level_tags(self._site, pump).items():
            level = self.pairs[pump][i]
            marks_m3 = level.usual_m3, level.usual_m3 + level.tolerance_m3, *level.written_m3
            usual, off, *written = map(tag.raw, marks_m3)
            tolerance = abs(off - usual)
            yield {"node": tag.node, "usual": usual, "tolerance": tolerance, "written": written}
