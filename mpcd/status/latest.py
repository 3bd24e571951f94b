"""What the records have last said."""

from collections.abc import Sequence

from mpcd_adapters.journal import Record


class Latest:
    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._alarms: dict[tuple[str, str], Record] = {}
        self._just_handed_back = False
        self.in_control = False
        self.why_not = "the first plan is being made"
        """Why the PLC has the pumps, in control mode."""

    def observe(self, records: Sequence[Record]) -> None:
        for record in records:
            fields = record.fields
            self._records[record.kind, record.name] = record
            if record.kind == "alarm":
                self._alarms[fields["cause"], fields["subject"]] = record
            elif record.kind == "authority":
                self.in_control, self.why_not = fields["in_control"], fields["reason"]
                self._just_handed_back = True
            elif record.kind == "plan":
                self._just_handed_back = False
            elif record.kind == "cycle" and not self.in_control:
                self.why_not = self._why_not_taken(fields["error"])

    def _why_not_taken(self, error: str | None) -> str:
        """A cycle that ends with a plan takes control, unless one of two things forbids it."""
        # A fallback plan counts as an error, but takes control like any other.
        if error and error not in [alarm.fields["text"] for alarm in self.alarms("fallback")]:
            return error
        if self._just_handed_back:
            return self.why_not
        return "; ".join(map(words, self.alarms("running_empty"))) or "the enable tag is off"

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
        return sorted(active, key=lambda record: record.time, reverse=True)


def words(alarm: Record) -> str:
    return f"{alarm.fields['subject']} {alarm.fields['text']}".strip()
