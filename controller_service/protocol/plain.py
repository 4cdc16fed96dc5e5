"""A compiled reader for plain steps, and a writer for their replies.

A plain step has a loop, a t, an x and perhaps a client, a u_applied and a reference, and all its numbers are of a usual
size. The reader never refuses: any other frame is left to `requests.Step`, which so writes every error.
"""

from typing import Any

import msgpack
import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import brief_entry, kernel
from controller_service.compiled.octets import as_bits, as_float, big_endian, put_big_endian, put_bytes
from controller_service.compiled.state import Bytes, State, Vector
from controller_service.control.step import STATUSES
from controller_service.control.validation import LARGEST
from controller_service.protocol.codec import SMALL_FRAME
from controller_service.protocol.limits import LAST_STEP, NAME_LENGTH
from controller_service.protocol.order import ANONYMOUS

ABSENT = -1  # the length of a vector that was not given
MOST_NUMBERS = SMALL_FRAME // 8
NIL, FLOAT32, FLOAT64, UINT8, INT8, STR8, ARRAY16, MAP16 = 0xC0, 0xCA, 0xCB, 0xCC, 0xD0, 0xD9, 0xDC, 0xDE
FIXMAP, FIXARRAY, FIXSTR = 0x80, 0x90, 0xA0

_NOT_PLAIN = 1 << 40  # a position beyond every frame, so that whatever is read next fails too
_TYPE, _LOOP, _T, _X, _CLIENT, _U_APPLIED, _REFERENCE, _STEP = range(8)
_REQUIRED = 1 << _TYPE | 1 << _LOOP | 1 << _T | 1 << _X


def _rows(texts: tuple[bytes, ...]) -> Any:
    """A table that a kernel can hold: each row has a length, and then so many bytes."""
    return np.array([[len(text), *text.ljust(15, b"\0")] for text in texts], np.uint8)


_WORDS = _rows((b"type", b"loop", b"t", b"x", b"client", b"u_applied", b"reference", b"step"))
_STATUSES = _rows(tuple(map(msgpack.packb, STATUSES)))
_BEFORE_T, _BEFORE_U, _BEFORE_STATUS = (
    np.frombuffer(text, np.uint8) for text in (b"\x84\xa4type\xa7control\xa1t", b"\xa1u", b"\xa6status")
)
REPLY_OVERHEAD = 64  # bytes, beside nine for each input


class PlainStep(State):
    name: Bytes
    x: Vector
    u_applied: Vector
    reference: Vector
    # How much of each of those is in use
    name_size: int = 0
    n_x: int = 0
    n_applied: int = ABSENT
    n_reference: int = ABSENT
    t: int = 0
    client: int = ANONYMOUS

    @classmethod
    def blank(cls) -> "PlainStep":
        x, u_applied, reference = np.zeros((3, MOST_NUMBERS))
        return cls(name=np.zeros(4 * NAME_LENGTH, np.uint8), x=x, u_applied=u_applied, reference=reference)


@brief_entry
def read_step(step: PlainStep, frame: Any) -> bool:
    """Whether the frame is a plain step. If not, `step` is left with nothing of use."""
    if not 0 < len(frame) <= SMALL_FRAME:
        return False
    keys, at = _length(frame, np.int64(0), np.int64(FIXMAP), np.int64(MAP16))
    step.n_applied, step.n_reference, step.client, seen = ABSENT, ABSENT, ANONYMOUS, 0
    for _ in range(keys):
        key, at = _word(frame, at)
        if at >= len(frame) or key == _STEP or seen >> key & 1:
            return False
        seen |= 1 << key
        if key >= _CLIENT and frame[at] == NIL:
            at += 1
        elif key == _TYPE:
            kind, at = _word(frame, at)
            at = at if kind == _STEP else _NOT_PLAIN
        elif key == _LOOP:
            start, at = _text(frame, at)
            if at > len(frame) or at - start > len(step.name):
                return False
            step.name_size = at - start
            for i in range(start, at):
                step.name[i - start] = frame[i]
        elif key == _T:
            step.t, at = _count(frame, at)
        elif key == _CLIENT:
            step.client, at = _count(frame, at)
        elif key == _X:
            step.n_x, at = _vector(frame, at, step.x)
        elif key == _U_APPLIED:
            step.n_applied, at = _vector(frame, at, step.u_applied)
        else:
            step.n_reference, at = _vector(frame, at, step.reference)
    return at == len(frame) and seen & _REQUIRED == _REQUIRED


# Each of these gives what it found at a position, and the position after it.


@kernel
def _field(frame: Any, at: Any, size: Any) -> tuple[int, int]:
    """The number that follows a tag."""
    return (big_endian(frame, at + 1, size), at + 1 + size) if at + size < len(frame) else (0, _NOT_PLAIN)


@kernel
def _length(frame: Any, at: Any, short_tag: Any, long_tag: Any) -> tuple[int, int]:
    tag = np.int64(frame[at])
    if tag & 0xF0 == short_tag:
        return int(tag & 0x0F), at + 1
    return _field(frame, at, np.int64(2)) if tag == long_tag else (0, _NOT_PLAIN)


@kernel
def _text(frame: Any, at: int) -> tuple[int, int]:
    """Where it starts."""
    tag = np.int64(frame[at] if at < len(frame) else NIL)
    if tag & 0xE0 == FIXSTR:
        return at + 1, at + 1 + int(tag & 0x1F)
    size, start = _field(frame, at, tag - STR8 + 1) if STR8 <= tag <= STR8 + 1 else (0, _NOT_PLAIN)
    return start, start + size


@kernel
def _word(frame: Any, at: int) -> tuple[int, int]:
    """Its row in _WORDS."""
    start, end = _text(frame, at)
    for row in range(len(_WORDS) if end <= len(frame) else 0):
        size, matched = _WORDS[row, 0], 0
        while size == end - start and matched < size and frame[start + matched] == _WORDS[row, 1 + matched]:
            matched += 1
        if matched == size:
            return row, end
    return 0, _NOT_PLAIN


@kernel
def _integer(frame: Any, at: int) -> tuple[int, int]:
    tag = np.int64(frame[at])
    if tag < FIXMAP or tag >= 0xE0:
        return int(tag - 256 * (tag >= 0xE0)), at + 1
    if not UINT8 <= tag < INT8 + 4:
        return 0, _NOT_PLAIN
    size = np.int64(1) << (tag & 3)
    value, at = _field(frame, at, size)
    if tag >= INT8:
        return int(value << 64 - 8 * size >> 64 - 8 * size), at
    return value, at if value >= 0 else _NOT_PLAIN


@kernel
def _count(frame: Any, at: int) -> tuple[int, int]:
    value, at = _integer(frame, at)
    return value, at if 0 <= value <= LAST_STEP else _NOT_PLAIN


@kernel
def _vector(frame: Any, at: int, numbers: Array) -> tuple[int, int]:
    """Its length."""
    count, at = _length(frame, at, np.int64(FIXARRAY), np.int64(ARRAY16))
    for i in range(count):
        if at >= len(frame) or i == len(numbers):
            return 0, _NOT_PLAIN
        if frame[at] == FLOAT64:
            bits, at = _field(frame, at, np.int64(8))
            numbers[i] = as_float(bits)
        elif frame[at] == FLOAT32:
            bits, at = _field(frame, at, np.int64(4))
            numbers[i] = np.uint32(bits).view(np.float32)
        else:
            whole, at = _integer(frame, at)
            numbers[i] = whole
        if not abs(numbers[i]) <= LARGEST:
            return 0, _NOT_PLAIN
    return count, at


@brief_entry
def write_control(reply: Any, t: int, u: Array, status: int) -> int:
    """The bytes that msgpack would give for a `control`, with that index into STATUSES. Returns their number."""
    at = put_bytes(reply, np.int64(0), _BEFORE_T)
    if t >= FIXMAP:
        wider = np.int64((t >= 2**8) + (t >= 2**16) + (t >= 2**32))
        reply[at] = UINT8 + wider
        at = put_big_endian(reply, at + 1, np.int64(1) << wider, t)
    else:
        reply[at], at = t, at + 1
    at = put_bytes(reply, put_vector(reply, put_bytes(reply, at, _BEFORE_U), u), _BEFORE_STATUS)
    return put_bytes(reply, at, _STATUSES[status, 1 : 1 + _STATUSES[status, 0]])


@kernel
def put_vector(octets: Any, at: int, numbers: Array) -> int:
    if len(numbers) < 16:
        octets[at], at = FIXARRAY + len(numbers), at + 1
    else:
        octets[at] = ARRAY16
        at = put_big_endian(octets, at + 1, np.int64(2), len(numbers))
    for value in numbers:
        octets[at] = FLOAT64
        at = put_big_endian(octets, at + 1, np.int64(8), as_bits(value))
    return at
