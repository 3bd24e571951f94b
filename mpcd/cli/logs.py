"""Logging to standard error: one line an event, with a priority that journald understands."""

import logging
import os
import sys
from contextlib import suppress

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _JournalFormat(logging.Formatter):
    """sd-daemon(3) prefixes, and no time, which journald adds."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_PRIORITIES.get(record.levelno, 2)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


class _CurrentStderr(logging.Handler):
    """Follows `sys.stderr`, which a progress bar replaces while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a log on a full disk must not stop control
            print(self.format(record), file=sys.stderr, flush=True)


def stderr_is_journal() -> bool:
    """Whether stderr goes to journald. JOURNAL_STREAM is inherited, so it must match the stream."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def report_fatal(text: str) -> None:
    prefix = f"<{_PRIORITIES[logging.ERROR]}>" if stderr_is_journal() else ""
    print(*(prefix + line for line in text.splitlines()), sep="\n", file=sys.stderr)


def start_logging(level: int) -> None:
    handler = _CurrentStderr()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S%z")
    handler.setFormatter(_JournalFormat() if stderr_is_journal() else plain)
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    for package in ("mpcd", "mpcd_adapters"):
        logging.getLogger(package).setLevel(level)
    # It prints a traceback for each lost connection, which mpcd reports in one line itself.
    # At lower levels it would log whole requests, the login among them.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
