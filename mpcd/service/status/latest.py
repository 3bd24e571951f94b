"""The newest record of each kind and name, from which the status page is built."""

from collections import deque
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from mpcd_adapters.journal import Record
from mpcd_models.profile import HOUR_S

TREND_S = 900


class Latest:
    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._alarms: dict[tuple[str, str], Record] = {}
        self.onsets: dict[tuple[str, str], datetime] = {}
        """By kind and name: since when the records have told of trouble."""
        self._levels: dict[str, deque[tuple[float, float]]] = {}
        self.in_control = False
        self.why_not = "the first plan is being made"
        """Why the PLC has the pumps, in control mode."""

    def observe(self, records: Sequence[Record]) -> None:
        for record in records:
            fields, key = record.fields, (record.kind, record.name)
            self._records[key] = record
            if record.kind == "tank":
                self._note_level(record)
            elif record.kind == "alarm":
                self._alarms[fields["cause"], fields["subject"]] = record
            elif record.kind == "authority":
                self.in_control, self.why_not = fields["in_control"], fields["reason"]
            elif record.kind == "supervisor":
                self.why_not = fields["reason"]
            elif _troubled(record):
                self.onsets.setdefault(key, record.time)
            else:
                self.onsets.pop(key, None)

    def _note_level(self, record: Record) -> None:
        levels, now_s = self._levels.setdefault(record.name, deque()), record.time.timestamp()
        levels.append((now_s, record.fields["fill"]))
        while not 0 <= now_s - levels[0][0] <= TREND_S:
            levels.popleft()

    def fills_an_hour(self, tank: str) -> float | None:
        """A tank's recent rise, in bands an hour. None until its readings span some minutes."""
        seconds, fills = np.reshape(self._levels.get(tank, ()), (-1, 2)).T
        if len(seconds) < 2 or np.ptp(seconds) < TREND_S / 3:
            return None
        return float(np.polyfit((seconds - seconds[0]) / HOUR_S, fills, 1)[0])

    def of(self, name: str, *kinds: str) -> Record | None:
        """The newest record of this name among these kinds."""
        found = (self._records[kind, name] for kind in kinds if (kind, name) in self._records)
        return max(found, key=lambda record: record.time, default=None)

    def alarms(self, *causes: str) -> list[Record]:
        """The active alarms, newest first; by default of any cause."""
        active = [record for record in self._alarms.values() if record.fields["active"]]
        chosen = (record for record in active if not causes or record.fields["cause"] in causes)
        return sorted(chosen, key=onset, reverse=True)


def _troubled(record: Record) -> bool:
    return bool(record.fields.get({"cycle": "error", "plan": "violations"}.get(record.kind, "")))


def onset(alarm: Record) -> datetime:
    return datetime.fromtimestamp(alarm.fields.get("onset_s", alarm.time.timestamp()), UTC)


def words(alarm: Record) -> str:
    return f"{alarm.fields['subject']} {alarm.fields['text']}".strip()
