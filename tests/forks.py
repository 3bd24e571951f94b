"""The real command in a process of its own, forked from one that has done the imports.

That saves two seconds a start. Where the start itself is the subject, see `servers.MPCD`.
"""

import gc
import multiprocessing
import os
import sys
from contextlib import contextmanager
from multiprocessing import forkserver
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

from mpcd import cli

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "pytest",  # multiprocessing has each child import the main script
        "mpcd.cli",
        "mpcd.service.check",
        "mpcd.service.run",
        "mpcd.simulation.run",
        "mpcd_models.planners.milp",
    ]
)


def stop():
    """Wait for the parent of the forks, or `time` would not count the processor time of any."""
    forkserver._forkserver._stop()


def plan_in_process():
    """Spares a daemon the start of its planner."""
    from mpcd.control import worker
    from mpcd.service import daemon

    daemon.Worker = worker.InProcess


def _main(arguments, outputs, environment, prepare):
    gc.freeze()  # a collection would copy every page that is shared with the parent
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        with path.open("a") as file:
            os.dup2(file.fileno(), stream.fileno())
    os.environ.clear()
    os.environ.update(environment)
    if prepare:
        prepare()
    sys.argv = ["mpcd", *map(str, arguments)]
    cli.main()


@contextmanager
def forked(arguments, log, errors=None, env=None, prepare=plan_in_process):
    """Gives a `multiprocessing.Process`, which first calls `prepare`. `env` is added to ours."""
    outputs = log, errors or log
    for path in outputs:
        path.touch()
    environment = os.environ | (env or {})
    child = _FORKS.Process(target=_main, args=(arguments, outputs, environment, prepare))
    child.start()
    try:
        yield child
    finally:
        child.terminate()
        child.join(30)
        child.kill()
        child.join()


def mpcd(*arguments):
    """Run it to its end."""
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        with forked(arguments, *outputs) as child:
            child.join(300)
        return CompletedProcess(arguments, child.exitcode, *(path.read_text() for path in outputs))
