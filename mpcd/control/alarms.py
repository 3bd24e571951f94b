"""What an operator should know now. Each alarm is recorded when it comes and when it goes."""

import logging
from collections.abc import Mapping

from mpcd.clock import Clock
from mpcd_adapters.journal import Record, Recorder

log = logging.getLogger(__name__)


class Alarms:
    def __init__(self, clock: Clock, record: Recorder) -> None:
        self._clock, self._record = clock, record
        self._active: dict[str, dict[str, str]] = {}

    def set(self, cause: str, texts: Mapping[str, str]) -> None:
        """All that are active for this cause, by subject; "" stands for the whole site."""
        before, self._active[cause] = self._active.get(cause, {}), dict(texts)
        for subject, text in (before | dict(texts)).items():
            if before.get(subject) == texts.get(subject):
                continue
            active, words = subject in texts, f"{subject} {text}".strip()
            if active:
                log.warning("%s", words)
            else:
                log.info("no longer so: %s", words)
            fields = {"cause": cause, "subject": subject, "active": active, "text": text}
            self._record([Record(self._clock.now(), "alarm", f"{cause} {subject}".strip(), fields)])
