"""Many replays at once, on local cores or on a Dask cluster."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from multiprocessing.connection import wait
from typing import Any

from mpcd.child import Child, ChildError
from mpcd.control.worker import Worker
from mpcd.studies.replay.loop import Replay
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError

CONNECT_S = 10
Summary = dict[str, Any]


def summarise(replay: Replay) -> Summary:
    """Run one replay. Unusable input is reported as its `error`, so the other cases go on."""
    logging.getLogger("mpcd").setLevel(logging.CRITICAL)
    try:
        with closing(Worker(replay.site.control.method)) as worker, closing(Journal()) as journal:
            return replay.run(worker, journal, lambda _: None).summary()
    except InputError as error:
        return {"error": str(error)}


def on_local_cores(replays: Sequence[Replay], jobs: int) -> Iterator[tuple[int, Summary]]:
    """Each replay's number and summary, as it ends."""
    waiting, running = list(enumerate(replays)), dict[object, tuple[int, Child]]()
    with ExitStack() as children:
        while waiting or running:
            while waiting and len(running) < jobs:
                number, replay = waiting.pop(0)
                child = children.enter_context(closing(Child()))
                child.begin(summarise, replay)
                running[child.pipe] = number, child
            number, child = running.pop(wait([own.pipe for _, own in running.values()])[0])
            try:
                yield number, child.result()
            except ChildError as error:
                yield number, {"error": f"the replay {error}"}
            child.close()


def on_dask(replays: Sequence[Replay], address: str) -> Iterator[tuple[int, Summary]]:
    """The cluster needs the same mpcd, but none of the files."""
    try:
        import distributed
    except ImportError:
        raise InputError("--dask: needs the extra; install mpcd as 'mpcd[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: {error}; give its scheduler, like tcp://host:8786") from None
    with client:
        futures = {
            client.submit(summarise, replay, pure=False): i for i, replay in enumerate(replays)
        }
        for future in distributed.as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:  # a worker may die, or have another mpcd
                yield futures[future], {"error": f"on the cluster: {type(error).__name__}: {error}"}
