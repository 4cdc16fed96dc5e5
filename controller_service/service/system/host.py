"""What this system offers. It is found by looking, since a system's name does not say how its Python was built."""

import ctypes
import importlib
import os
import platform
import re
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def optional_module(name: str) -> Any:
    """None if this system has no such module."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def has(module: object, names: str) -> bool:
    return all(hasattr(module, name) for name in names.split())


def _c_library() -> Any:
    try:
        return ctypes.CDLL(None, use_errno=True)
    except (OSError, TypeError):
        return None


fcntl = optional_module("fcntl")

IS_WINDOWS = os.name == "nt"
IS_POSIX = sys.platform != "win32" and has(fcntl, "flock") and has(os, "O_DIRECTORY setpgid")
libc: Any = _c_library() if IS_POSIX else None
_windows: Any = ctypes
kernel32: Any = _windows.WinDLL("kernel32", use_last_error=True) if IS_WINDOWS else None
IS_LINUX = (
    sys.platform == "linux"
    and libc is not None
    and has(os, "eventfd geteuid mkfifo nice posix_fallocate sched_getaffinity sched_setaffinity sched_setscheduler")
    and has(signal, "pthread_sigmask SIGBUS SIGCHLD SIGURG")
    and has(select, "poll")
    and has(socket, "AF_UNIX")
)

SLEEP_OVERSHOOT_NS = 1_500_000 if IS_WINDOWS else 200_000


def last_windows_error() -> OSError:
    """Of this thread's latest call into `kernel32`."""
    error: OSError = _windows.WinError(_windows.get_last_error())
    return error


def _work_clock() -> Callable[[], int]:
    """The thread's CPU time, unless that moves only in ticks: Windows' last 16 ms, and a step is over in far less."""
    clock = getattr(time, "thread_time_ns", time.perf_counter_ns)
    return clock if len({clock() for _ in range(200)}) > 5 else time.perf_counter_ns


work_clock_ns = _work_clock()
offer_processor: Callable[[], None] = getattr(os, "sched_yield", lambda: time.sleep(0))


def nap(seconds: float) -> None:
    """Let other threads run for a few tens of microseconds. Windows has no sleep that short, so there it yields."""
    time.sleep(0 if IS_WINDOWS else seconds)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if has(os, "sched_getaffinity") else os.cpu_count() or 1


def processor_name() -> str:
    with suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text(encoding="utf-8")
        if model := re.search(r"model name\s*: (.*)", facts):
            return model[1] + (" (virtual)" if " hypervisor" in facts else "")
    return platform.processor() or platform.machine()
