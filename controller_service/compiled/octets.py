"""Numbers in and out of bytes, for kernels. Callers check that the bytes are there."""

from typing import Any

import numpy as np

from controller_service.compiled.jit import kernel


def _crc_table() -> Any:
    table = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        table = (table >> 1) ^ (table & 1) * np.uint32(0xEDB88320)
    return table


_CRC_TABLE = _crc_table()


@kernel
def big_endian(octets: Any, at: Any, size: Any) -> int:
    value = np.int64(0)
    for i in range(at, at + size):
        value = value << 8 | np.int64(octets[i])
    return value  # type: ignore[return-value]


@kernel
def little_endian(octets: Any, at: Any, size: Any) -> int:
    value = np.int64(0)
    for i in range(at + size - 1, at - 1, -1):
        value = value << 8 | np.int64(octets[i])
    return value  # type: ignore[return-value]


@kernel
def put_big_endian(octets: Any, at: Any, size: Any, value: Any) -> int:
    """Returns where the next thing goes, as all that put do."""
    for i in range(size):
        octets[at + i] = value >> 8 * (size - 1 - i) & 0xFF
    return int(at + size)


@kernel
def put_little_endian(octets: Any, at: Any, size: Any, value: Any) -> int:
    for i in range(size):
        octets[at + i] = value >> 8 * i & 0xFF
    return int(at + size)


@kernel
def put_bytes(octets: Any, at: Any, source: Any) -> int:
    for i in range(len(source)):
        octets[at + i] = source[i]
    return int(at + len(source))


@kernel
def as_float(bits: Any) -> float:
    return np.int64(bits).view(np.float64)


@kernel
def as_bits(value: float) -> int:
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@kernel
def crc32(octets: Any, start: Any) -> int:
    """As zlib's."""
    crc = start ^ 0xFFFFFFFF
    for i in range(len(octets)):
        crc = np.int64(_CRC_TABLE[(crc ^ np.int64(octets[i])) & 0xFF]) ^ crc >> 8
    return int(crc ^ 0xFFFFFFFF)
