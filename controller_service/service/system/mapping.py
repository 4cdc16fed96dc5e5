"""A file in memory whose faults do not end the process.

Under POSIX, a disk's faults, or a file that is truncated from outside, arrive as SIGBUS in the middle of a copy. The
handler puts plain memory in place of the file, marks the mapping as lost, and lets the copy finish. Windows has no such
handler, and lets nobody truncate or delete a file that is mapped.
"""

import ctypes
import errno
import mmap
import os
import signal
from contextlib import suppress
from typing import Any

import numpy as np

from controller_service.service.system.host import IS_LINUX, IS_WINDOWS, has, kernel32, last_windows_error, libc

_KERNEL = os.uname().sysname if has(os, "uname") else ""
_IS_DARWIN = _KERNEL == "Darwin"
_CAN_CATCH_FAULTS = (  # the structures below are laid out for these two
    _KERNEL in ("Linux", "Darwin")
    and libc is not None
    and has(signal, "SIGBUS")
    and has(mmap, "MAP_PRIVATE MAP_ANONYMOUS PROT_READ PROT_WRITE")
)
_CAN_ADVISE = has(mmap.mmap, "madvise") and has(mmap, "MADV_RANDOM MADV_DONTNEED")
_MAP_FIXED, _DARWIN_MS_SYNC = 0x10, 0x10
_SA_SIGINFO = 0x40 if _IS_DARWIN else 4


class _Action(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_void_p),
        ("mask", ctypes.c_uint32 * (1 if _IS_DARWIN else 32)),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


class _Cause(ctypes.Structure):
    _fields_ = (("numbers", ctypes.c_int * (6 if _IS_DARWIN else 3)), ("address", ctypes.c_void_p))


class Mapping:
    def __init__(self, descriptor: int, size: int) -> None:
        self.map = mmap.mmap(descriptor, size)
        self.address, self.size = ctypes.addressof(ctypes.c_char.from_buffer(self.map)), size
        self.lost = np.zeros(1, np.int64)  # a word, so that kernels can read it
        _mappings.add(self)

    def words(self) -> Any:
        """All of it, as an array that must not be used once it is closed."""
        return np.ctypeslib.as_array((ctypes.c_int64 * (self.size // 8)).from_address(self.address))

    def forbid_read_ahead(self) -> None:
        if _CAN_ADVISE:
            self.map.madvise(mmap.MADV_RANDOM)

    def shed_pages(self, end: int) -> None:
        """Take the whole pages before `end` out of the process's resident memory. They stay in the file."""
        if _CAN_ADVISE:
            with suppress(OSError):  # under --lock-memory
                self.map.madvise(mmap.MADV_DONTNEED, 0, end - end % mmap.PAGESIZE)

    def write_back(self) -> None:
        """Call before flushing the file. Only Linux promises that a flush finds the changed pages by itself."""
        if IS_LINUX:
            return
        # Through ctypes where possible, since `mmap.flush` keeps the GIL, and so every reply, waiting for the disk.
        span = ctypes.c_void_p(self.address), ctypes.c_size_t(self.size)
        if IS_WINDOWS:
            if not kernel32.FlushViewOfFile(*span):
                raise last_windows_error()
        elif _IS_DARWIN and libc is not None:
            if libc.msync(*span, _DARWIN_MS_SYNC):
                raise OSError(number := ctypes.get_errno() or errno.EIO, os.strerror(number))
        else:
            self.map.flush()

    def close(self) -> None:
        _mappings.discard(self)
        self.map.close()

    def _detach(self) -> bool:
        self.lost[0] = 1
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
        address = libc.mmap(self.address, self.size, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)
        return bool(address == self.address)


_mappings: set[Mapping] = set()


def survive_bus_errors() -> None:
    """Install the handler, for the rest of the process's life."""
    if not _CAN_CATCH_FAULTS:
        return
    libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
    libc.mmap.restype = ctypes.c_void_p
    action = _Action(handler=ctypes.cast(_on_bus_error, ctypes.c_void_p), flags=_SA_SIGINFO)
    libc.sigaction(signal.SIGBUS, ctypes.byref(action), None)


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(_Cause), ctypes.c_void_p)  # type: ignore[untyped-decorator]
def _on_bus_error(number: int, cause: Any, _: int) -> None:
    # Python's own handlers run only between instructions, too late for a copy that faults again at once. Running Python
    # here is safe for our faults: they are synchronous, and the thread is inside a copy, where it can take the GIL.
    address = cause.contents.address or 0
    for mapping in _mappings.copy():
        if 0 <= address - mapping.address < mapping.size and mapping._detach():
            return
    libc.signal(number, None)  # not ours: die of it as usual
    signal.raise_signal(number)
