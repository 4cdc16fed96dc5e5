"""Lets background work give up its CPU within a fraction of a millisecond.

Low priority is not enough on Linux. A thread that wakes may be judged to have had its share just then, and the question
is not asked again until the next tick, some milliseconds later. So a timer interrupts the background thread, and the
signal's handler is the C library's own `sched_yield`. That needs no Python, so it works inside compiled code too.
"""

import ctypes
import signal
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_INTERVAL_NS = 100_000  # each interruption takes a few microseconds
_CLOCK_MONOTONIC, _SIGEV_THREAD_ID, _SIGEVENT_BYTES = 1, 4, 64
_REPEATING, _STOPPED = struct.pack("llll", 0, _INTERVAL_NS, 0, _INTERVAL_NS), struct.pack("llll", 0, 0, 0, 0)


class Courtesy:
    """Make it on the thread concerned. It does nothing on a system that has no such timer to give.

    Enter it around computing only. A thread that waits would be woken for nothing, and ZeroMQ's timeouts never end.
    """

    def __init__(self) -> None:
        self._library, self._timer = _library(), ctypes.c_void_p()
        if self._library is not None:
            event = struct.pack("Piii", 0, signal.SIGURG, _SIGEV_THREAD_ID, threading.get_native_id())
            event = event.ljust(_SIGEVENT_BYTES, b"\0")
            if self._library.timer_create(_CLOCK_MONOTONIC, event, ctypes.byref(self._timer)):
                self._library = None

    def __enter__(self) -> None:
        if self._library is not None:
            self._library.timer_settime(self._timer, 0, _REPEATING, None)

    def __exit__(self, *_: object) -> None:
        if self._library is not None:
            self._library.timer_settime(self._timer, 0, _STOPPED, None)

    def __del__(self) -> None:
        if self._library is not None:
            self._library.timer_delete(self._timer)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a system call that starts over after every signal, and so might never finish."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@cache
def _library() -> ctypes.PyDLL | None:
    """The C library, with the handler in place. Its calls are too brief to be worth releasing Python's lock for."""
    if sys.platform != "linux" or not hasattr(library := ctypes.PyDLL(None), "timer_create"):
        return None
    # Nothing else here uses this signal, and debuggers pass it on. `signal` has interrupted system calls restarted.
    library.signal(signal.SIGURG, library.sched_yield)
    return library
