"""What an operator should know now. Each alarm is recorded when it comes, changes and goes."""

import logging
from collections import ChainMap
from collections.abc import Iterable, Mapping

from mpcd.control.clock import Clock
from mpcd_adapters.journal import Record, Recorder

log = logging.getLogger(__name__)


class Alarms:
    def __init__(self, clock: Clock, record: Recorder) -> None:
        self._clock, self._record = clock, record
        self._active: dict[str, dict[str, dict[str, str]]] = {}
        self._recalled: dict[str, dict[str, str]] = {}
        self._onsets_s: dict[tuple[str, str], float] = {}

    def recall(self, records: Iterable[Record]) -> None:
        """An alarm that is still true after a restart keeps its time of onset."""
        for record in (record for record in records if record.fields["active"]):
            cause, subject = record.fields["cause"], record.fields["subject"]
            self._recalled.setdefault(cause, {})[subject] = record.fields["text"]
            self._onsets_s[cause, subject] = record.fields.get("onset_s", record.time.timestamp())

    async def forget_recalled(self) -> None:
        """End the alarms from before a restart that have not been raised again."""
        for cause in list(self._recalled):
            self.set(cause, {})

    def text(self, cause: str, subject: str) -> str:
        """The text of an alarm that is active, or was before a restart; else empty."""
        parts = self._active.get(cause, {}).values()
        return ChainMap(*parts, self._recalled.get(cause, {})).get(subject, "")

    def set(self, cause: str, texts: Mapping[str, str], part: str = "") -> None:
        """Replace the active alarms of a cause. `texts` are by subject, and "" is the whole site.

        Where several parts of the daemon raise one cause, each replaces only its own.
        """
        parts = self._active.setdefault(cause, {})
        if parts.get(part, {}) == texts and cause not in self._recalled:
            return
        before, parts[part] = dict(ChainMap(*parts.values())), dict(texts)
        texts = ChainMap(*parts.values())
        for subject, text in (self._recalled.pop(cause, {}) | before | dict(texts)).items():
            active, words = subject in texts, f"{subject} {text}".strip()
            if active and before.get(subject) == text:
                continue
            now = self._clock.now()
            onset_s = self._onsets_s.setdefault((cause, subject), now.timestamp())
            if active:
                log.warning("%s", words)
            else:
                log.info("no longer so: %s", words)
                del self._onsets_s[cause, subject]
            fields = {"cause": cause, "subject": subject, "active": active, "text": text}
            name = f"{cause} {subject}".strip()
            self._record([Record(now, "alarm", name, fields | {"onset_s": onset_s})])
