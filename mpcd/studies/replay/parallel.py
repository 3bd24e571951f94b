"""Many replays at once, on local cores or on a Dask cluster."""

import logging
import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from typing import Any

from mpcd.control.worker import InProcess, Worker
from mpcd.studies.replay.loop import Replay
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError

CONNECT_S = 10
Summary = dict[str, Any]


def summarise(replay: Replay) -> Summary:
    """One case that cannot be run does not lose the others."""
    logging.getLogger("mpcd").setLevel(logging.CRITICAL)
    # Dask's workers may not start processes of their own.
    kind: type[InProcess | Worker] = (
        InProcess if multiprocessing.current_process().daemon else Worker
    )
    try:
        with closing(kind(replay.site.control.method)) as worker, closing(Journal()) as journal:
            return replay.run(worker, journal, lambda _: None).summary()
    except InputError as error:
        return {"error": str(error)}


def on_local_cores(replays: Sequence[Replay], jobs: int) -> Iterator[tuple[int, Summary]]:
    """Each replay's number and summary, as it ends."""
    pool = ProcessPoolExecutor(min(jobs, len(replays)), multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(summarise, replay): i for i, replay in enumerate(replays)}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
