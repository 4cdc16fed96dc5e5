"""The tagged elements of a version 5 MAT-file, read from a stream that is inflated only as far as it is needed."""

import copy
import struct
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import Source
from controller_service.files.variables import Shape

INT8, UINT8, UINT16, INT32, UINT32, MATRIX, COMPRESSED, UTF8, UTF16, UTF32 = 1, 2, 4, 5, 6, 14, 15, 16, 17, 18  # tags
CELL, STRUCT, OBJECT, CHAR, SPARSE, DOUBLE, BYTES, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 6, 9, 16, 17  # classes of array
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_PACKED_CHUNK, _CHUNK = 2**15, 2**18
_LONGEST_LABEL = 2**22  # bytes of names or of dimensions


@dataclass(frozen=True)
class Header:
    """How an array begins. Its contents follow in the stream, up to the position `end`."""

    flags: int
    shape: Shape
    name: str
    matlab_class: str  # of an object
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX)

    @property
    def is_logical(self) -> bool:
        return bool(self.flags & _LOGICAL)


class Stream:
    """One of the file's top-level elements. It moves only forwards, and a copy keeps the place to come back to."""

    def __init__(self, source: Source, order: str, start: int) -> None:
        self._source, self.order, self.position = source, order, 0
        tag, size = struct.unpack(f"{order}II", source.read(start, 8))
        self.next_start = start + 8 + size
        self.is_compressed = tag == COMPRESSED
        if tag not in (MATRIX, COMPRESSED) or (self.is_compressed and self.next_start > source.size):
            raise ValueError("a variable is cut short, or of no known type")
        self._inflater = zlib.decompressobj() if tag == COMPRESSED else None
        self._at, self._waiting = start + 8 * (tag == COMPRESSED), b""

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._inflater = self._inflater and self._inflater.copy()
        return twin

    def _some(self, most: int) -> bytes:
        """Up to so many bytes, and none only at the end."""
        if self._inflater is None:
            return self._stored(most)
        while not self._inflater.eof:
            packed = self._waiting or self._stored(_PACKED_CHUNK)
            data = self._inflater.decompress(packed, min(most, _CHUNK))
            self._waiting = self._inflater.unconsumed_tail
            if data or not packed:
                return data
        return b""

    def _stored(self, most: int) -> bytes:
        data = self._source.read(self._at, max(0, min(most, self.next_start - self._at)))
        self._at += len(data)
        return data

    def _next(self, most: int) -> bytes:
        if not (data := self._some(most)):
            raise ValueError("a variable is cut short")
        self.position += len(data)
        return data

    def read(self, count: int) -> bytes:
        end, parts = self.position + count, []
        while self.position < end:
            parts.append(self._next(end - self.position))
        return b"".join(parts)

    def skip_to(self, position: int) -> None:
        if self._inflater is None and position > self.position:
            self._at, self.position = self._at + position - self.position, position
        while self.position < position:
            self._next(position - self.position)

    def verify(self) -> None:
        """At the end of a compressed element, have zlib compare its checksum. The stream is then spent."""
        if self._inflater:
            self._some(_CHUNK)

    def element(self, most: int) -> tuple[int, bytes]:
        """The tag and the data of the next element, which may claim no more than `most` bytes."""
        both = self.read(8)
        tag, size = struct.unpack(f"{self.order}II", both)
        if tag >> 16:  # the small format, with its data in the place of the size
            return tag & 0xFFFF, both[4 : 4 + (tag >> 16)]
        if size > most:
            raise ValueError("an array holds more than its shape allows")
        data = self.read(size)
        while self.position % 8 and (padding := self._some(-self.position % 8)):  # some writers omit the last
            self.position += len(padding)
        return tag, data

    def label(self) -> bytes:
        return self.element(_LONGEST_LABEL)[1]

    def numbers(self, most: int) -> NDArray[Any]:
        tag, data = self.element(8 * most)
        if tag not in _DTYPES:
            raise ValueError("numbers are of no known type")
        return np.frombuffer(data, self.order + _DTYPES[tag])

    def header(self) -> Header:
        tag, size = struct.unpack(f"{self.order}II", self.read(8))
        end = self.position + size
        if tag != MATRIX:
            raise ValueError("an array was expected")
        if not size:
            return Header(DOUBLE, (0, 0), "", "", end)
        (flags,) = struct.unpack_from(f"{self.order}I", self.label())
        kind = flags & 0xFF
        shape = () if kind == OPAQUE else tuple(np.frombuffer(self.label(), f"{self.order}i4").tolist())
        if min(shape, default=0) < 0 or not 0 < kind <= OPAQUE:
            raise ValueError("an array has no valid shape or class")
        name = self.label().decode("utf-8", "replace")
        if kind == OPAQUE:
            self.label()  # the type system
        return Header(flags, shape, name, self.label().decode("latin-1") if kind in (OBJECT, OPAQUE) else "", end)


def element(order: str, tag: int, data: bytes) -> bytes:
    return struct.pack(f"{order}II", tag, len(data)) + data + bytes(-len(data) % 8)


def array(order: str, header: Header, contents: bytes) -> bytes:
    """The element that `Stream.header` would begin to read. An opaque object is written as one of MATLAB's own."""
    parts = [(UINT32, struct.pack(f"{order}II", header.flags, 0))]
    parts += [(INT32, np.array(header.shape, f"{order}i4").tobytes())] * (header.kind != OPAQUE)
    parts += [(INT8, header.name.encode()), *[(INT8, b"MCOS")] * (header.kind == OPAQUE)]
    parts += [(INT8, header.matlab_class.encode("latin-1"))] * (header.kind in (OBJECT, OPAQUE))
    return element(order, MATRIX, b"".join(element(order, *part) for part in parts) + contents)
