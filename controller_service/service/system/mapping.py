"""A file in memory whose faults do not end the process.

A disk's faults, or a file that is truncated from outside, arrive as SIGBUS in the middle of a copy. The handler puts
plain memory in place of the file, marks the mapping as lost, and lets the copy finish.
"""

import ctypes
import mmap
import signal
import sys
from typing import Any

import numpy as np

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
_IS_LINUX = sys.platform == "linux"
_SA_SIGINFO = 4 if _IS_LINUX else 0x40

_libc = ctypes.CDLL(None)
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
_libc.mmap.restype = ctypes.c_void_p


class _Action(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_void_p),
        ("mask", ctypes.c_uint32 * (32 if _IS_LINUX else 1)),
        ("flags", ctypes.c_int),
        ("restorer", ctypes.c_void_p),
    )


class _Cause(ctypes.Structure):
    _fields_ = (("numbers", ctypes.c_int * (3 if _IS_LINUX else 6)), ("address", ctypes.c_void_p))


class Mapping:
    def __init__(self, descriptor: int, size: int) -> None:
        self.map = mmap.mmap(descriptor, size)
        self.address, self.size = ctypes.addressof(ctypes.c_char.from_buffer(self.map)), size
        self.lost = np.zeros(1, np.int64)  # a word, so that kernels can read it
        _mappings.add(self)

    def words(self) -> Any:
        """All of it, as an array that must not be used once it is closed."""
        return np.ctypeslib.as_array((ctypes.c_int64 * (self.size // 8)).from_address(self.address))

    def close(self) -> None:
        _mappings.discard(self)
        self.map.close()

    def _detach(self) -> bool:
        self.lost[0] = 1
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
        address = _libc.mmap(self.address, self.size, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)
        return bool(address == self.address)


_mappings: set[Mapping] = set()


def survive_bus_errors() -> None:
    """Install the handler, for the rest of the process's life."""
    action = _Action(handler=ctypes.cast(_on_bus_error, ctypes.c_void_p), flags=_SA_SIGINFO)
    _libc.sigaction(signal.SIGBUS, ctypes.byref(action), None)


@ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(_Cause), ctypes.c_void_p)  # type: ignore[untyped-decorator]
def _on_bus_error(number: int, cause: Any, _: int) -> None:
    # Python's own handlers run only between instructions, too late for a copy that faults again at once. Running Python
    # here is safe for our faults: they are synchronous, and the thread is inside a copy, where it can take the GIL.
    address = cause.contents.address or 0
    for mapping in _mappings.copy():
        if 0 <= address - mapping.address < mapping.size and mapping._detach():
            return
    _libc.signal(number, None)  # not ours: die of it as usual
    signal.raise_signal(number)
