"""The bytes of the stored files. All numbers are little-endian.

A file is a header and then records. A record is its length, a kind, a body and a CRC-32 of those three. Records are
numbered through the whole run, and a header gives the number of the next one, so a reader can tell that some are gone.
"""

import struct
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

import msgpack
import numpy as np
from numpy.typing import NDArray

from controller_service.errors import InputError

VERSION = 2  # version 1 is the same, without references, restarts and the supervisor's statuses
JOURNAL_MAGIC, CHECKPOINT_MAGIC = b"CTRLJRNL", b"CTRLCKPT"

STEP, LATENCY, CALL, ABOUT, INDEX, ARRAYS = range(1, 7)
# Stored by index: add only at the end.
STATUSES = (
    "other",
    "ok",
    "gap",
    "stale",
    "fallback",
    "overflow",
    "jump",
    "stuck",
    "no_effect",
    "saturated",
    "predicted",
    "identifying",
    "no_model",
)

CRC = struct.Struct("<I")
HEAD = struct.Struct("<IB")  # length without the CRC, kind
STEP_HEAD = struct.Struct("<IBB?Qq")  # and then status, wait, t, Unix time in ns
LATENCY_RECORD = struct.Struct("<IBq")  # and then ns
_HEADER = struct.Struct("<8sIQ")  # magic, version, serial. Every later version must start the same way
HEADER_SIZE = _HEADER.size + CRC.size
END_MARK = bytes(8)  # ends every segment, so that one cut between two records is noticed
UNKNOWN_FORM = "a record is of no known form"


class Unreadable(Exception):
    """Bytes that are not what was written."""


class Step(NamedTuple):
    t: int
    status: str
    wait: bool
    time_ns: int
    x: NDArray[np.float64]
    u: NDArray[np.float64]
    cost: Any
    u_applied: Any
    evaluations: Any
    reference: Any = None


class Latency(NamedTuple):
    """Of the step before it."""

    nanoseconds: int


class Call(NamedTuple):
    """Any other call that changed the loop."""

    method: str
    arguments: list[Any]


Record = Step | Latency | Call


def sealed(content: bytes) -> bytes:
    return content + CRC.pack(crc32(content))


def header(magic: bytes, serial: int) -> bytes:
    """A file's header, still without its CRC."""
    return _HEADER.pack(magic, VERSION, serial)


def framed(kind: int, body: bytes) -> bytes:
    """A record, still without its CRC."""
    return HEAD.pack(HEAD.size + len(body), kind) + body


def pack(value: object) -> bytes:
    return msgpack.packb(value, default=_as_list)


def unpack(body: bytes | memoryview) -> Any:
    try:
        return msgpack.unpackb(body)
    except Exception as error:  # msgpack's failures share no narrower class
        raise Unreadable("a record is not valid msgpack") from error


def read_header(data: bytes, magic: bytes, path: Path) -> int:
    """Return the serial number of the next record."""
    if data[: len(magic)] != magic or len(data) < HEADER_SIZE or sealed(data[: _HEADER.size]) != data[:HEADER_SIZE]:
        raise Unreadable("its header is damaged")
    _, version, serial = _HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise InputError(f"{path} has format {version}, and this release reads {VERSION}; upgrade controller-service")
    if serial >= 2**63:
        raise Unreadable("its header is damaged")
    return int(serial)


def read_frame(data: bytes, offset: int) -> tuple[int, memoryview, int]:
    """The kind of the record at `offset`, the record without its CRC, and the offset of the next."""
    if offset + HEAD.size > len(data):
        raise Unreadable("the file is cut short")
    length, kind = HEAD.unpack_from(data, offset)
    end = offset + length
    if length < HEAD.size or end + CRC.size > len(data):
        raise Unreadable("a record is cut short or has a wrong length")
    frame = memoryview(data)[offset:end]
    if crc32(frame) != CRC.unpack_from(data, end)[0]:
        raise Unreadable("a record is torn or corrupt")
    return kind, frame, end + CRC.size


def decode(kind: int, frame: memoryview, n_x: int, n_u: int) -> Record:
    if kind == LATENCY and len(frame) == LATENCY_RECORD.size:
        return Latency(LATENCY_RECORD.unpack(frame)[2])
    if kind == STEP and len(frame) >= (end := STEP_HEAD.size + 8 * (n_x + n_u)):
        _, _, code, wait, t, time_ns = STEP_HEAD.unpack_from(frame)
        values = np.frombuffer(frame, "<f8", n_x + n_u, STEP_HEAD.size)
        extras = unpack(frame[end:]) if len(frame) > end else [None] * 3
        if isinstance(extras, list) and len(extras) in (3, 4) and t < 2**63:
            status = STATUSES[code if code < len(STATUSES) else 0]
            return Step(t, status, wait, time_ns, values[:n_x], values[n_x:], *extras)
    if kind == CALL:
        match unpack(frame[HEAD.size :]):
            case [str(method), *arguments]:
                return Call(method, arguments)
    raise Unreadable(UNKNOWN_FORM)


def _as_list(value: Any) -> Any:
    return value.tolist()
