"""The real command in a process of its own, forked from one that has done the imports.

That saves some seconds a start, and each `Child` of the tests is forked likewise. Where the start
itself is the subject, see `servers.MPCD` and the fixture `fresh_children`.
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
from mpcd.child import serve

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "pytest",  # multiprocessing has each child import the main script
        "mpcd.cli",
        "mpcd.service.check",
        "mpcd.service.run",
        "mpcd.simulation.run",
        "mpcd_models.planners.milp",
        "mpcd_models.planners.tables.planning",
        "mpcd.studies.replay.parallel",
        "charset_normalizer",
    ]
)


def stop():
    """Wait for the parent of the forks, or `time` would not count the processor time of any."""
    for child in multiprocessing.active_children():
        child.kill()
    forkserver._forkserver._stop()


class ForkedChild:
    """Stands in for the `Popen` of a `Child`."""

    def __init__(self, pipe):
        self._process = _FORKS.Process(target=_serve, args=(pipe, dict(os.environ)))
        self._process.start()
        self.pid, self.kill, self.wait = self._process.pid, self._process.kill, self._process.join

    def poll(self):
        return self._process.exitcode


def _serve(pipe, environment):
    _settle_in(environment)
    serve(os.dup(pipe.fileno()))


def _settle_in(environment):
    gc.freeze()  # a collection would copy every page that is shared with the parent
    os.environ.clear()
    os.environ.update(environment)


def plan_in_process():
    """Spares a daemon the start of its planner."""
    from mpcd.control import worker
    from mpcd.service import daemon

    daemon.Worker = worker.InProcess


def _main(arguments, outputs, environment, prepare):
    _settle_in(environment)
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        with path.open("a") as file:
            os.dup2(file.fileno(), stream.fileno())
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
