"""The command without a process of its own, which would spend a second on imports."""

import io
import logging
import sys
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest.mock import patch

import pytest

from mpcd.cli import main


def mpcd(*arguments, cwd="."):
    """Gives what `servers.mpcd` gives."""
    words, out, err = ["mpcd", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        chdir(cwd),
        patch.object(sys, "argv", words),
        redirect_stdout(out),
        redirect_stderr(err),
        _logging_restored(),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return CompletedProcess(words, ending.value.code, out.getvalue(), err.getvalue())


@contextmanager
def _logging_restored():
    loggers = map(logging.getLogger, (None, "mpcd", "mpcd_adapters", "asyncua"))
    levels = {logger: logger.level for logger in loggers}
    with patch.object(logging.root, "handlers", []):
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
