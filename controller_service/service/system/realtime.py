"""What the operating system can do for latency: chosen CPUs, real-time priority and locked memory.

The first two go to the threads that carry a step: the compiled ones, ZeroMQ's and Python's. Workers step aside.
"""

import ctypes
import os
import threading
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from controller_service.errors import InputError
from controller_service.service.system.host import IS_LINUX, libc

_MCL_CURRENT_AND_FUTURE = 3
_WORKER_NICENESS = 10
_PR_SET_NAME, _PR_SET_TIMERSLACK = 15, 29
_BLAS_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class RealTime:
    def __init__(self, cpus: frozenset[int] | None, priority: int | None, lock_memory: bool, busy_poll: bool) -> None:
        self._cpus, self._priority, self._lock_memory = cpus, priority, lock_memory
        self._spare_cpus: set[int] = set()
        if not (cpus or priority or lock_memory):
            return
        if not IS_LINUX:
            option = "--cpus" if cpus else "--priority" if priority else "--lock-memory"
            raise InputError(f"{option} works only on Linux; leave it out")
        permitted = os.sched_getaffinity(0)
        if cpus and not cpus <= permitted:
            listed = ",".join(map(str, sorted(permitted)))
            raise InputError(f"--cpus: this process may not use CPU {min(cpus - permitted)}; choose from {listed}")
        self._spare_cpus = permitted - (cpus or set()) or permitted
        if priority and busy_poll and (permitted <= (cpus or set()) or len(permitted) == 1):
            raise InputError("--busy-poll with --priority would starve learning; leave at least one CPU out of --cpus")

    def apply(self, is_alone: bool = True) -> None:
        """Call on Python's thread, once its socket exists. Unless it `is_alone`, compiled threads come before it."""
        if self._cpus or self._priority:
            for thread in _zeromq_threads():
                self._favour(thread, self._priority)
            self._favour(threading.get_native_id(), self._priority and max(self._priority - (not is_alone), 1))
        if self._lock_memory and libc.mlockall(_MCL_CURRENT_AND_FUTURE):
            mend = "raise `ulimit -l` (LimitMEMLOCK=infinity under systemd), or grant CAP_IPC_LOCK"
            raise InputError(f"--lock-memory is not permitted ({os.strerror(ctypes.get_errno())}); {mend}")

    def carry_steps(self, name: str) -> None:
        """Call on a compiled transport's thread. `apply` reports what is not permitted."""
        libc.prctl(_PR_SET_NAME, name.encode())
        libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))
        with suppress(InputError):
            self._favour(threading.get_native_id(), self._priority)

    def step_aside(self) -> None:
        """Call on a worker. The processes that it starts inherit this."""
        if IS_LINUX:  # elsewhere these would apply to the whole process
            with suppress(OSError):
                os.nice(_WORKER_NICENESS)
                if self._cpus:
                    os.sched_setaffinity(0, self._spare_cpus)

    def _favour(self, thread: int, priority: int | None) -> None:
        if self._cpus:
            os.sched_setaffinity(thread, self._cpus)
        if not priority:
            return
        # Not through ZeroMQ's own option, which aborts the process where it is not permitted.
        try:
            os.sched_setscheduler(thread, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
        except OSError as error:
            mend = f"raise `ulimit -r` (LimitRTPRIO={self._priority} under systemd), or grant CAP_SYS_NICE"
            raise InputError(f"--priority {self._priority} is not permitted ({error.strerror}); {mend}") from None


def keep_blas_to_one_thread() -> None:
    """For good, in this process and those that it starts. BLAS threads spin, and do not give way to a reply."""
    threadpool_limits(1)  # reaches only the libraries loaded so far, and SciPy brings its own at the first design
    os.environ.update(dict.fromkeys(_BLAS_THREAD_SETTINGS, "1"))


def _zeromq_threads() -> list[int]:
    found = []
    for task in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # a thread may end meanwhile
            if (task / "comm").read_bytes().startswith(b"ZMQbg/IO"):
                found.append(int(task.name))
    return found
