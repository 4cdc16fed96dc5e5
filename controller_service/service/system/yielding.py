"""Lets background work give up its CPU within a fraction of a millisecond.

Low priority is not enough on Linux. A thread that wakes may be judged to have had its share just then, and the question
is not asked again until the next tick, some milliseconds later. So a timer interrupts the background thread, and the
signal's handler yields. The handler is machine code, since it must run inside kernels and without Python's lock. It is
written in LLVM's language so that `watch` and the metrics process need not load numba.
"""

import ctypes
import signal
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from time import monotonic_ns
from typing import NamedTuple

from controller_service.service.system.host import IS_LINUX

_INTERVAL_NS = 100_000  # each interruption takes a few microseconds
_LONG_WAIT_NS, _LONGEST_PAUSE_NS = 10_000_000, 999_000_000
_CLOCK_MONOTONIC, _SIGEV_THREAD_ID, _SIGEVENT_BYTES = 1, 4, 64
_Setting = ctypes.c_int64 * 4  # a period and a delay, each in seconds and nanoseconds; only the last is used

# The timer is set again only after the yield, so that the work gets on in between. A long wait means that the CPU went
# to a busy program and not to a reply. Yielding to that would starve the work, so it pauses for eight times as long.
_HANDLER = """
declare ptr @pthread_getspecific(i32)
declare i32 @clock_gettime(i32, ptr)
declare i32 @sched_yield()
declare i32 @timer_settime(ptr, i32, ptr, ptr)
declare i64 @llvm.smin.i64(i64, i64)

define private i64 @now() {{
  %time = alloca [2 x i64]
  call i32 @clock_gettime(i32 {clock}, ptr %time)
  %parts = load [2 x i64], ptr %time
  %seconds = extractvalue [2 x i64] %parts, 0
  %fraction = extractvalue [2 x i64] %parts, 1
  %whole = mul i64 %seconds, 1000000000
  %nanoseconds = add i64 %whole, %fraction
  ret i64 %nanoseconds
}}

define void @give_way(i32 %signal) {{
  %setting = alloca [4 x i64]
  %timer_address = call ptr @pthread_getspecific(i32 {key})
  %has_left = icmp eq ptr %timer_address, null
  br i1 %has_left, label %done, label %yield
yield:
  %before = call i64 @now()
  call i32 @sched_yield()
  %after = call i64 @now()
  %wait = sub i64 %after, %before
  %was_long = icmp sgt i64 %wait, {long_wait}
  %multiple = mul i64 %wait, 8
  %pause = call i64 @llvm.smin.i64(i64 %multiple, i64 {longest_pause})
  %delay = select i1 %was_long, i64 %pause, i64 {interval}
  %once = insertvalue [4 x i64] zeroinitializer, i64 %delay, 3
  store [4 x i64] %once, ptr %setting
  %timer = load ptr, ptr %timer_address
  call i32 @timer_settime(ptr %timer, i32 0, ptr %setting, ptr null)
  br label %done
done:
  ret void
}}
"""


class _Installed(NamedTuple):
    libc: ctypes.PyDLL  # its calls are too brief to be worth releasing Python's lock for
    key: ctypes.c_uint  # of each thread's timer, while that thread is giving way
    engine: object  # owns the handler's code


class Yielding:
    """Make it on the thread concerned. It does nothing on a system that has no such timer to give.

    Enter it around computing only. A thread that waits would be woken for nothing, and ZeroMQ's timeouts never end.
    """

    def __init__(self) -> None:
        self._installed: _Installed | None = None
        self._timer, self._setting, self._earlier = ctypes.c_void_p(), _Setting(), _Setting()
        self._due_ns = 0  # so that a pause outlasts a short job
        if installed := install_handler():
            event = struct.pack("Piii", 0, signal.SIGURG, _SIGEV_THREAD_ID, threading.get_native_id())
            event = event.ljust(_SIGEVENT_BYTES, b"\0")
            if not installed.libc.timer_create(_CLOCK_MONOTONIC, event, ctypes.byref(self._timer)):
                self._installed = installed

    def __enter__(self) -> None:
        self._set(ctypes.byref(self._timer), max(_INTERVAL_NS, self._due_ns - monotonic_ns()))

    def __exit__(self, *_: object) -> None:
        self._set(None, 0)
        self._due_ns = monotonic_ns() + self._earlier[3]

    def __del__(self) -> None:
        if self._installed:
            self._installed.libc.timer_delete(self._timer)

    def _set(self, timer_address: object, delay_ns: int) -> None:
        if installed := self._installed:
            installed.libc.pthread_setspecific(installed.key, timer_address)
            self._setting[3] = delay_ns
            installed.libc.timer_settime(self._timer, 0, self._setting, self._earlier)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a system call that starts over after every signal, and so might never finish."""
    if not IS_LINUX:  # no timer interrupts it
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@cache
def install_handler() -> _Installed | None:
    """Call before starting threads that will make a `Yielding`."""
    if not IS_LINUX or not hasattr(libc := ctypes.PyDLL(None), "timer_create"):
        return None
    key = ctypes.c_uint()
    if libc.pthread_key_create(ctypes.byref(key), None):
        return None
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    times = {"interval": _INTERVAL_NS, "long_wait": _LONG_WAIT_NS, "longest_pause": _LONGEST_PAUSE_NS}
    module = llvm.parse_assembly(_HANDLER.format(key=key.value, clock=_CLOCK_MONOTONIC, **times))
    engine = llvm.create_mcjit_compiler(module, llvm.Target.from_default_triple().create_target_machine(jit=True))
    engine.finalize_object()
    # Nothing else here uses this signal, and debuggers pass it on. `signal` has interrupted system calls restarted.
    libc.signal(signal.SIGURG, ctypes.c_void_p(engine.get_function_address("give_way")))
    return _Installed(libc, key, engine)
