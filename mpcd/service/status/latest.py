"""What the records have last said."""

from collections.abc import Sequence
from datetime import UTC, datetime

from mpcd_adapters.journal import Record


class Latest:
    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._alarms: dict[tuple[str, str], Record] = {}
        self.onsets: dict[tuple[str, str], datetime] = {}
        """By kind and name: since when the records have told of trouble."""
        self.in_control = False
        self.why_not = "the first plan is being made"
        """Why the PLC has the pumps, in control mode."""

    def observe(self, records: Sequence[Record]) -> None:
        for record in records:
            fields, key = record.fields, (record.kind, record.name)
            self._records[key] = record
            if record.kind == "alarm":
                self._alarms[fields["cause"], fields["subject"]] = record
            elif record.kind == "authority":
                self.in_control, self.why_not = fields["in_control"], fields["reason"]
            elif record.kind == "supervisor":
                self.why_not = fields["reason"]
            elif _troubled(record):
                self.onsets.setdefault(key, record.time)
            else:
                self.onsets.pop(key, None)

    def of(self, name: str, *kinds: str) -> Record | None:
        """The newest of these kinds."""
        found = (self._records[kind, name] for kind in kinds if (kind, name) in self._records)
        return max(found, key=lambda record: record.time, default=None)

    def alarms(self, *causes: str) -> list[Record]:
        """Those that are active, newest first; by default of any cause."""
        active = (
            record
            for (cause, _), record in self._alarms.items()
            if record.fields["active"] and (cause in causes or not causes)
        )
        return sorted(active, key=onset, reverse=True)


def _troubled(record: Record) -> bool:
    if record.kind == "tank":
        return not 0 <= record.fields["fill"] <= 1.01
    return bool(record.fields.get({"cycle": "error", "plan": "violations"}.get(record.kind, "")))


def onset(alarm: Record) -> datetime:
    return datetime.fromtimestamp(alarm.fields["onset_s"], UTC)


def words(alarm: Record) -> str:
    return f"{alarm.fields['subject']} {alarm.fields['text']}".strip()
