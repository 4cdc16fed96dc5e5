"""The array type, for modules that need it without the time that importing numba takes."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line. NumPy's may not, and a SIMD access across two lines costs double."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)
