"""The records of a plain step, written by kernels. They are the bytes that `Journal.step` and `answered` write."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.octets import as_bits, put_little_endian
from controller_service.control.step import STATUSES, Step
from controller_service.formats import records
from controller_service.formats.records import LATENCY, STEP
from controller_service.protocol.plain import FIXARRAY, NIL, put_vector
from controller_service.service.journal.segment import Cursor, free_space, seal

_CODES = np.array([records.STATUSES.index(status) for status in STATUSES], np.uint8)
_LATENCY_SIZE = records.LATENCY_RECORD.size


@kernel
def record_step(cursor: Cursor, step: Step, t: int, status: int, time_ns: int, u_applied: Array) -> bool:
    """`u_applied` is empty if none was given. False if the segment is lost."""
    space, word, has_reference = free_space(cursor), np.int64(8), step.reference.given > 0
    space[4], space[5], space[6] = STEP, _CODES[status], True
    at = put_little_endian(space, put_little_endian(space, np.int64(7), word, t), word, time_ns)
    for vector in (step.x, step.u):
        for value in vector:
            at = put_little_endian(space, at, word, as_bits(value))
    if has_reference or len(u_applied):
        space[at], space[at + 1], space[at + 2] = FIXARRAY + 3 + has_reference, NIL, NIL
        at = put_vector(space, at + 2, u_applied) if len(u_applied) else at + 3
        space[at] = NIL
        at = put_vector(space, at + 1, step.reference.value) if has_reference else at + 1
    put_little_endian(space, np.int64(0), np.int64(4), at)
    return seal(cursor, at)


@kernel
def record_latency(cursor: Cursor, nanoseconds: int) -> None:
    space = free_space(cursor)
    space[put_little_endian(space, np.int64(0), np.int64(4), np.int64(_LATENCY_SIZE))] = LATENCY
    seal(cursor, put_little_endian(space, np.int64(5), np.int64(8), nanoseconds))
