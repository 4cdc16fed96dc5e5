"""Keep every core awake, as `idle=poll` would.

A virtual machine's idle core can take many milliseconds to wake, which swamps the tail of any latency. A spinner of the
idle class gives way at once to all other work.
"""

import multiprocessing
import os
from contextlib import ExitStack, contextmanager

PROCESSES = multiprocessing.get_context("spawn")


@contextmanager
def beside(function, *arguments, context=PROCESSES, daemon=None):
    """A process that is killed when the block ends."""
    process = context.Process(target=function, args=arguments, daemon=daemon)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


@contextmanager
def cores_awake():
    with ExitStack() as stack:
        for core in os.sched_getaffinity(0):
            stack.enter_context(beside(_spin, core, os.getpid()))
        yield


def _spin(core, parent):
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    while os.getppid() == parent:
        os.sched_yield()
