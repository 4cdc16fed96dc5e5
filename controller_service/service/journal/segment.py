"""A journal file that is appended to through a memory map.

An append is a copy into the kernel's page cache, with no system call, and from then on it outlives the process. The
price is that a disk's faults arrive as SIGBUS. Two things keep that from stopping control. Every block is reserved
before the file is mapped, so a full disk is an ordinary error at that time. And for what cannot be reserved against (a
copy-on-write file system, a disk that turns read-only, a file truncated under us) a handler puts plain memory in place
of the file, marks the segment as lost, and lets the copy finish.
"""

import ctypes
import mmap
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from zlib import crc32

from controller_service.formats.records import CRC, END_MARK
from controller_service.service.system.yielding import uninterrupted

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
_pack_crc = CRC.pack

_libc = ctypes.CDLL(None)
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
_libc.mmap.restype = ctypes.c_void_p


class Segment:
    def __init__(self, path: Path, number: int, size: int) -> None:
        self.path, self.number = path, number
        self.offset = 0
        self.capacity = size - CRC.size - len(END_MARK)  # a record fits if it ends here or before, without its CRC
        self.lost = False  # if so, what was appended may not be in the file
        with path.open("x+b", buffering=0) as file:
            if hasattr(os, "posix_fallocate"):
                with uninterrupted():  # on tmpfs, a signal undoes it
                    os.posix_fallocate(file.fileno(), 0, size)
            else:
                while file.tell() < size:
                    file.write(bytes(size - file.tell()))
            self._map = mmap.mmap(file.fileno(), size)
        self._map.madvise(mmap.MADV_RANDOM)  # or one page fault would read ahead for a millisecond
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._map))
        self._write = self._map.write
        self.touched = 0

    def append(self, record: bytes) -> bool:
        """Add a record and its CRC. False if it does not fit, or the segment is lost."""
        end = self.offset + len(record)
        if end > self.capacity:
            return False
        self._write(record + _pack_crc(crc32(record)))
        self.offset = end + 4
        return not self.lost

    def touch(self, end: int) -> None:
        """Take the page faults up to `end` now, so that an append need not."""
        while self.touched < end:
            if self.touched >= self.offset:
                self._map[self.touched] = 0
            self.touched += mmap.PAGESIZE

    def shed_pages(self) -> None:
        """Take the full pages out of the process's resident memory. They stay in the file."""
        with suppress(OSError):  # under --lock-memory
            self._map.madvise(mmap.MADV_DONTNEED, 0, self.offset - self.offset % mmap.PAGESIZE)

    def unmap(self) -> None:
        self._map.close()

    def _detach(self) -> bool:
        self.lost = True
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
        address = _libc.mmap(self._address, len(self._map), mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)
        return bool(address == self._address)


def survive_bus_errors() -> None:
    """Install the handler, for the rest of the process's life."""
    _libc.signal(signal.SIGBUS, _on_bus_error)


@ctypes.CFUNCTYPE(None, ctypes.c_int)  # type: ignore[untyped-decorator]
def _on_bus_error(number: int) -> None:
    # Python's own handlers run only between instructions, too late for a copy that faults again at once. Running Python
    # here is safe for our faults: they are synchronous, and the thread is inside memcpy, holding no lock but the GIL.
    with suppress(ValueError):  # a thread with no Python frame
        frame = sys._getframe(1)
        if frame.f_code in (Segment.append.__code__, Segment.touch.__code__) and frame.f_locals["self"]._detach():
            return
    _libc.signal(number, None)  # not ours: die of it as usual
    signal.raise_signal(number)
