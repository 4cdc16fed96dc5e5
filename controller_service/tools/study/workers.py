"""Where trials run: on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice

from controller_service.errors import InputError
from controller_service.extras import require_extra
from controller_service.service.system.host import usable_cores
from controller_service.service.system.processes import MOST_POOL_WORKERS
from controller_service.tools.study.trials import Result, Trial, run_trial

_AHEAD = 256  # trials handed out and not yet done
_LOOK_S = 0.5  # on Windows, Ctrl-C is noticed only between waits
_RESUME = "what was finished is kept, so run the study again to go on"


def run_trials(executor: Executor, trials: Iterable[Trial]) -> Iterator[Result]:
    """Results in the order that they finish."""
    waiting = iter(trials)
    running: set[Future[Result]] = set()
    while running := running | {executor.submit(run_trial, trial) for trial in islice(waiting, _AHEAD - len(running))}:
        done, running = wait(running, _LOOK_S, return_when=FIRST_COMPLETED)
        yield from (future.result() for future in done)


@contextmanager
def local_cores(jobs: int | None) -> Iterator[Executor]:
    count = min(jobs or usable_cores(), MOST_POOL_WORKERS)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer=_follow_parent)
    try:
        yield pool
    except BrokenProcessPool:
        raise InputError(f"a worker died, perhaps for want of memory (lower --jobs); {_RESUME}") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """The scheduler gives a dead worker's trials to the others."""
    require_extra("dask", "distributed", "--scheduler")
    from concurrent.futures import CancelledError

    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError):
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}; start `dask scheduler` there") from None
    with client:
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError) as error:
            raise InputError(f"the cluster lost a trial ({type(error).__name__}); {_RESUME}") from None
