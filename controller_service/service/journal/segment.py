"""A journal file that is appended to through a memory map, by Python or by a compiled thread.

An append is a copy into the kernel's page cache, with no system call, and from then on it outlives the process. The
price is that a disk's faults arrive as SIGBUS. Two things keep that from stopping control. Every block is reserved
before the file is mapped, so a full disk is an ordinary error at that time. What cannot be reserved against (a
copy-on-write file system, a disk that turns read-only, a file truncated under us) leaves the `Mapping` lost.
"""

from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from controller_service.compiled import octets
from controller_service.compiled.jit import brief_entry, kernel, view
from controller_service.compiled.native import bytes_at, fence, load
from controller_service.compiled.state import Integers, State
from controller_service.formats.records import CRC, END_MARK
from controller_service.service.system.disk import reserve
from controller_service.service.system.mapping import Mapping

_PAGE, _CRC_SIZE = 4096, CRC.size  # no system has smaller pages


class Cursor(State):
    address: int
    capacity: int  # a record fits if it ends here or before, without its CRC
    lost: Integers
    offset: int = 0
    touched: int = 0
    sealed: int = 0  # the records that kernels have appended


class Segment:
    def __init__(self, path: Path, number: int, size: int) -> None:
        self.path, self.number = path, number
        self.capacity = size - CRC.size - len(END_MARK)
        with path.open("x+b", buffering=0) as file:
            reserve(file, size)
            self._mapping = mapping = Mapping(file.fileno(), size)
        self._map, self._lost = mapping.map, mapping.lost.data
        mapping.forbid_read_ahead()  # or one page fault would read ahead for a millisecond
        self.cursor = Cursor(address=mapping.address, capacity=self.capacity, lost=mapping.lost)

    @property
    def offset(self) -> int:
        return self.cursor.offset

    @property
    def lost(self) -> bool:
        """If so, what was appended may not be in the file."""
        return bool(self._lost[0])

    def give_up(self) -> None:
        self._lost[0] = 1

    def append(self, record: bytes) -> bool:
        """Add a record and its CRC. False if it does not fit, or the segment is lost."""
        start = self.cursor.offset
        if start + len(record) > self.capacity:
            return False
        end = start + len(record) + CRC.size
        self._map[start:end] = record + CRC.pack(crc32(record))
        if self._lost[0]:  # it goes to the next segment, and must not be read twice if this one survives
            self._map[start:end] = bytes(end - start)
            return False
        self.cursor.offset = end
        return True

    def write_back(self) -> None:
        """Call before the file is flushed, on the thread that unmaps it."""
        self._mapping.write_back()

    def shed_pages(self) -> None:
        self._mapping.shed_pages(self.offset)

    def unmap(self) -> None:
        self._mapping.close()


@view
def free_space(cursor: Cursor) -> Any:
    """Where the next record is to be written, with room for its CRC."""
    return bytes_at(cursor.address + cursor.offset, cursor.capacity + _CRC_SIZE - cursor.offset)


@kernel
def seal(cursor: Cursor, size: int) -> bool:
    """Finish the record that has been written to `free_space`. False if the segment is lost."""
    space = free_space(cursor)
    end = octets.put_little_endian(space, size, np.int64(_CRC_SIZE), octets.crc32(space[:size], np.int64(0)))
    fence()
    if load(cursor.lost, 0):  # as in `Segment.append`
        for i in range(end):
            space[i] = 0
        return False
    cursor.offset, cursor.sealed = cursor.offset + end, cursor.sealed + 1
    return True


@brief_entry
def touch(cursor: Cursor, reach: int) -> bool:
    """Take now the page faults of the next `reach` bytes, so that an append need not. False if there are fewer."""
    end = cursor.offset + reach
    if end > cursor.capacity:
        return False
    while cursor.touched < end:
        if cursor.touched >= cursor.offset:
            bytes_at(cursor.address + cursor.touched, 1)[0] = 0
        cursor.touched += _PAGE
    return True
